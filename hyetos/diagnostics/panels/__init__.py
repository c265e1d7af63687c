"""Each model's own figure: a module named after the model, with a function `panel(fit)`."""

import importlib
import importlib.util

from hyetos.diagnostics.figure import Figure
from hyetos.diagnostics.variograms import plot_variograms
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit
from hyetos.models.classical.kriging import OK


def _module(fit: Fit) -> str:
    return f"{__name__}.{fit.model.registered_name.replace('-', '_')}"


def has_panel(fit: Fit) -> bool:
    return isinstance(fit.model, OK) or importlib.util.find_spec(_module(fit)) is not None


def plot_model(fit: Fit) -> Figure:
    """The figure that is the model's own, such as its displacement, knots or directions, at the wettest step."""
    if not isinstance(fit, Fit) or not has_panel(fit):
        raise InputError("plot_model needs the fit of a Bayesian model, or of OK, KED or ASOADeK.")
    return plot_variograms(fit) if isinstance(fit.model, OK) else importlib.import_module(_module(fit)).panel(fit)
