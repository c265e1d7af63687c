"""The manual as a site. From the top of a checkout: sphinx-build -W -c docs . site/html"""

import importlib
import inspect
import logging
from pathlib import Path

from docutils import nodes
from docutils.parsers.rst import Directive
from docutils.statemachine import StringList
from latex2mathml.converter import convert

from hyetos import __version__ as release

project = "Hyetos"
html_title = f"Hyetos {release}"
html_theme = "furo"
html_show_copyright = html_copy_source = False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The checkout is the source, so that the same links work in the repository and on the site.
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "site"]

myst_heading_anchors = 4
myst_fence_as_directive = ["math"]
nb_execution_mode = "off"  # the notebooks keep their outputs, and the tests run them
html_math_renderer = "mathml"
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = napoleon_attr_annotations = False
logging.getLogger("pytensor").setLevel(logging.WARNING)  # the theme's colours turn on all of Python's logs

# A page that no section names still appears, by the patterns at the end of a section.
SECTIONS = {
    "Data": ["docs/inputs", "docs/sources", "docs/conventions"],
    "Models": ["docs/choosing", "docs/models/censored", "docs/own-models", "docs/models/*"],
    "Results": ["docs/products", "docs/maps", "docs/reports", "docs/comparison", "docs/archives", "docs/formats"],
    "Notebooks": ["notebooks/*"],
    "Look-up": ["docs/reference", "docs/api", "docs/command-line", "docs/benchmarks", "docs/*"],
}


def _add_contents(app, name, source):
    if name != root_doc:
        return
    left = sorted(app.env.found_docs)
    for caption, patterns in SECTIONS.items():
        pages = list(dict.fromkeys(page for pattern in patterns for page in left if Path(page).match(pattern)))
        left = [page for page in left if page not in pages]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


class PublicNames(Directive):
    """The names of a package's stub, but for those in the content."""

    required_arguments, has_content = 1, True

    def run(self):
        package, lines = importlib.import_module(self.arguments[0]), []
        for name in sorted(set(package.__all__) - set(" ".join(self.content).split()), key=str.lower):
            if not inspect.ismodule(owner := getattr(package, name)):
                kind = "class" if inspect.isclass(owner) else "function"
                members = [each for each in ("published", "step", "predict") if each in vars(owner)]
                lines += [f".. auto{kind}:: {package.__name__}.{name}"]
                lines += [f"   :members: {', '.join(members)}"] * bool(members) + [""]
        section = nodes.Element()
        self.state.nested_parse(StringList(lines), 0, section)
        return section.children


def _keep_lines_of_equations(app, kind, name, owner, options, lines):
    for k in range(1, len(lines)):
        if lines[k].startswith("    ") and (not lines[k - 1] or lines[k - 1].startswith("    | ")):
            lines[k] = f"    | {lines[k].strip()}"


def _write_mathml(writer, node):
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    lines = (convert(line, display="block") for line in node.astext().split("\\\\\n"))
    writer.body += [f'<div style="overflow-x: auto; padding: .3em 0">{line}</div>' for line in lines]
    raise nodes.SkipNode


def _write_index(app, error):
    if not error:
        Path(app.outdir, "index.html").write_text('<meta http-equiv="refresh" content="0; url=README.html">\n')


def setup(app):
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.add_directive("public-names", PublicNames)
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _keep_lines_of_equations, priority=100)
    app.connect("build-finished", _write_index)
