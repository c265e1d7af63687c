"""The models by name. A line here puts a model in the CLI, in saved files and under the contract tests."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

from hyetos.errors import InputError

if TYPE_CHECKING:
    from hyetos.fitting.contracts import Model


class Entry(NamedTuple):
    class_name: str
    file: str
    summary: str

    @property
    def module(self) -> str:
        return f"hyetos.models.{self.file}"


DEFAULT_MODEL = "censored"

MODELS = {
    "censored": Entry("CensoredField", "censored.model", "Censored field with displaced grids and robust gauges"),
    "space-time": Entry("SpaceTimeField", "space_time.model", "The censored field, learnt from a whole record"),
    "kriging": Entry("KrigingBlend", "kriging.model", "Bayesian kriging with drift (Verdin 2013)"),
    "fusion": Entry("RobustFusion", "fusion.model", "Robust fusion of a rain map with gauges (Waken 2016)"),
    "satellites": Entry("SatelliteMerger", "satellites.model", "Several sensors with gaps (Chakraborty et al. 2013)"),
    "moisture-flux": Entry(
        "MoistureFlux", "moisture_flux.model", "Terrain and a hidden moisture direction (Shetiya 2005)"
    ),
    "asoadek": Entry("ASOADeK", "classical.asoadek", "Terrain regression and kriged residuals (Shetiya 2005)"),
    "idw": Entry("IDW", "classical.idw", "Inverse distance weighting of the gauges"),
    "ridw": Entry("RIDW", "classical.ridw", "Regression plus inverse-distance residuals (Waken 2016)"),
    "stridw": Entry("STRIDW", "classical.ridw", "RIDW that borrows from earlier steps (Waken 2016)"),
    "dridw": Entry("DRIDW", "classical.ridw", "RIDW with directional weights (Waken 2016)"),
    "ok": Entry("OK", "classical.kriging", "Ordinary kriging of the gauges"),
    "ked": Entry("KED", "classical.kriging", "Kriging with external drift"),
    "soe": Entry("SOE", "classical.fractional_coverage", "Single optimal estimation from gauges (Seo 1998)"),
    "doe": Entry("DOE", "classical.fractional_coverage", "Double optimal estimation from gauges (Seo 1998)"),
    "cokriging": Entry("CoKriging", "classical.cokriging", "Kriging of gauge minus satellite (Verdin 2013)"),
    "local-polynomial": Entry("LocalPolynomial", "classical.local_polynomial", "Local regression blend (Verdin 2013)"),
    "series-blend": Entry("SeriesBlend", "classical.series_blend", "Kriged bias factors and residuals (Verdin 2013)"),
    "varying-bias": Entry(
        "VaryingBias", "varying_bias.model", "A Bayesian bias field for a series (after Verdin 2013)"
    ),
    "raw": Entry("RawGrid", "classical.raw_grid", "The unadjusted grid, as a baseline"),
}


def name_of(owner: type) -> str:
    """A built-in model's name, or else that of the class."""
    own = (owner.__module__, owner.__name__)
    return next((name for name, entry in MODELS.items() if (entry.module, entry.class_name) == own), own[1])


def model_class(name: str) -> "type[Model]":
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Choose one of: {', '.join(MODELS)}.")
    return getattr(importlib.import_module(MODELS[name].module), MODELS[name].class_name)
