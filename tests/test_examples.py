"""Every public name tells its arguments, and has an example that runs."""

import doctest
import inspect
import re
import shutil
import warnings

import matplotlib.pyplot as plt
import pytest

import hyetos as hy
from hyetos.fitting.contracts import Model

PUBLIC = {
    f"{package.__name__}.{name}".removeprefix("hyetos."): getattr(package, name)
    for package in (hy, hy.datasets, hy.diagnostics, hy.inference, hy.spatial)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
NOT_BUILT_BY_USERS = {"Fit", "InputError", "DataWarning", "ConvergenceWarning"}
DOWNLOADS = {"datasets.germany", "datasets.openmrg", "datasets.openrainer"}
SLOW = {"inference.Mars", "inference.NuStep", *DOWNLOADS}  # they compile a model of their own, or read real data


def run(name, owner, names):
    """The names that the owner's examples leave."""
    test, said = doctest.DocTestParser().get_doctest(inspect.cleandoc(owner.__doc__), names, name, None, 0), []
    with warnings.catch_warnings():
        for category in (hy.DataWarning, hy.ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        failed, tried = doctest.DocTestRunner(verbose=False).run(test, out=said.append, clear_globs=False)
    plt.close("all")
    assert tried, f"{name} has no example"
    assert not failed, "".join(said)
    return test.globs


@pytest.fixture(scope="module")
def shared():
    """The package's own example, with short chains for all that follow."""
    with pytest.MonkeyPatch.context() as patch:
        for owner in PUBLIC.values():
            if inspect.isclass(owner) and issubclass(owner, Model) and owner.bayesian:
                for defaults in ("sampling_defaults", "fold_defaults"):
                    patch.setattr(owner, defaults, getattr(owner, defaults) | {"draws": 50, "tune": 20, "chains": 2})
        yield run("hyetos", hy, {})


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in PUBLIC])
def test_the_example_runs(name, shared, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if name in DOWNLOADS:
        shutil.copytree(request.getfixturevalue("real_data") / "originals", "cache")
        monkeypatch.setenv("HYETOS_CACHE", str(tmp_path / "cache"))
    run(name, PUBLIC[name], shared)


def test_the_arguments_are_told():
    untold = {}
    for name in PUBLIC.keys() - NOT_BUILT_BY_USERS:
        owner = PUBLIC[name]
        # A model may take the settings of another, and a distribution has PyMC's arguments besides its own.
        texts = [owner.__doc__, *(PUBLIC[base].__doc__ for base in re.findall(r"settings of `(\w+)`", owner.__doc__))]
        told = set(re.findall(r"\w+", " ".join(text.partition(">>>")[0] for text in texts)))
        arguments = inspect.signature(getattr(owner, "dist", owner)).parameters
        if missing := arguments.keys() - told - {"scene", "model", "fit", "seed", "progressbar", "_", "kwargs"}:
            untold[name] = missing
    assert not untold
