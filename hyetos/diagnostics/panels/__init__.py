"""Each model's own figure: a module named after the model, with a function `panel(fit)`."""

import importlib
import importlib.util

from hyetos.diagnostics.figure import Figure
from hyetos.diagnostics.variograms import plot_variograms
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit
from hyetos.fitting.registry import MODELS, name_of
from hyetos.models.classical.kriging import OK


def _module(fit: Fit) -> str | None:
    """A subclass has the panel of its built-in model, unless its rain follows another declaration."""
    names = [name for name in map(name_of, type(fit.model).__mro__) if name in MODELS]
    if not names or any(run.predictor is not run.model for run in fit.estimates if not run.dry):
        return None
    module = f"{__name__}.{names[0].replace('-', '_')}"
    return module if importlib.util.find_spec(module) else None


def has_panel(fit: Fit) -> bool:
    return isinstance(fit.model, OK) or _module(fit) is not None


def plot_model(fit: Fit) -> Figure:
    """The figure that is the model's own, such as its displacement, knots or directions, at the wettest step.

    Examples
    --------
    >>> figure = hy.diagnostics.plot_model(fit)
    """
    if not isinstance(fit, Fit) or not has_panel(fit):
        raise InputError("plot_model needs the fit of a built-in Bayesian model, or of OK, KED or ASOADeK.")
    return plot_variograms(fit) if isinstance(fit.model, OK) else importlib.import_module(str(_module(fit))).panel(fit)
