"""Reports as single HTML files."""

from pathlib import Path
from typing import Any

from hyetos.data.write.atomic import PathLike, atomic_path, check_writable, refuse_replacing
from hyetos.diagnostics.comparison import Comparison
from hyetos.diagnostics.report.comparison_page import comparison_page
from hyetos.diagnostics.report.fit_page import fit_page
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit


def report(source: Fit | Comparison, path: PathLike, *, time: Any = None) -> Path:
    """Write the diagnostics of a fit, or the result of `compare`, as one HTML file that needs no network.

    A fit's verdict covers all its steps. Its figures show the step at `time`, by default the wettest.

    Parameters
    ----------
    source
        What to report on.
    path
        The HTML file.

    Examples
    --------
    >>> hy.report(hy.KED().fit(scene), "report.html").name
    'report.html'
    """
    target = check_writable(path)
    if isinstance(source, Fit):
        refuse_replacing([target], source.scene.files)
        page = fit_page(source, time)
    elif isinstance(source, Comparison) and time is None:
        page = comparison_page(source)
    else:
        raise InputError("report needs a fit or, without a time, the whole result of compare.")
    html = page.render()
    with atomic_path(target) as scratch:
        scratch.write_text(html, encoding="utf-8")
    return target
