"""A scene and its input as the sampler's problem, in the default form or the thesis's."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from hyetos.data.scene import Observations, Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.inference.links import Link, Scale
from hyetos.inference.priors import Quantity
from hyetos.models.fusion import priors
from hyetos.models.fusion.blocks import Blocks
from hyetos.models.fusion.sampler.kernel import FusionProblem
from hyetos.models.fusion.square_roots import ErrorScale
from hyetos.spatial.covariance import Correlation, correlation
from hyetos.spatial.rook_lattice import Lattice

if TYPE_CHECKING:
    from hyetos.models.fusion.model import RobustFusion

_RANGE_SHARE = 0.6  # of the largest distance between gauges
_STEEPNESS_FLOOR = 0.1  # of the mean squared difference between neighbours
_SMALLEST_VARIANCE = 1e-4


class Design:
    """`used` marks the gauges that the lattice can explain: those with an input."""

    def __init__(self, model: "RobustFusion", scene: Scene, blocks: Blocks, constant: xr.Dataset) -> None:
        self.blocks, self.means = blocks, constant["input"].assign_attrs(blocks.axes.attrs)
        self._model, self.local = model, model.form == "local"
        self.scale: Scale = "sqrt" if self.local else "identity"
        self.mask = np.isfinite(self.means.values)
        self.input = Link(self.scale).latent(self.means.values[self.mask])
        gauges = scene.observations()
        cell, self.used = blocks.locate(gauges.sites, self.means)
        if self.local:
            held_out = constant["held_out_input"].sel(station=gauges.station).values
            self.used = np.isfinite(held_out)
        if self.used.sum() < 2:
            raise InputError(
                f"RobustFusion needs at least 2 gauges where its input has a value, but there are {self.used.sum()}. "
                "Use an input that fills gaps, such as 'ridw'."
            )
        self.gauges = Observations(gauges.station[self.used], gauges.sites[self.used], gauges.precip[self.used])
        self.cell = cell[self.used]
        self._constant, self.held_out = constant, held_out[self.used] if self.local else None
        self.detail, self.amplitude = self.at_gauges()

    def at_gauges(self) -> tuple[np.ndarray, np.ndarray]:
        return self.within_cell(self.cell, self.held_out)

    @cached_property
    def error_scale(self) -> ErrorScale:
        """It is fitted once, and saved with the draws, to which it gives their meaning."""
        if "error_scale" in self._constant:
            return ErrorScale(*self._constant["error_scale"].values.tolist())
        roots = np.sqrt(self.gauges.precip), np.sqrt(np.asarray(self.held_out))
        return ErrorScale.fit(*roots, self.typical_root, np.sqrt(self.gauges.wet_threshold))

    @property
    def constant_data(self) -> xr.Dataset:
        if not self.local:
            return self._constant
        scale = xr.DataArray(list(self.error_scale), {"error_term": list(ErrorScale._fields)})
        return self._constant.assign(error_scale=scale)

    @property
    def link(self) -> Link:
        """The thesis takes every reading as a number. By default a dry one is a bound."""
        return Link(self.scale, self.gauges.wet_threshold, censored=self.local)

    @cached_property
    def typical_root(self) -> float:
        """The root of the depth at which the average drop fell, which dry ground does not dilute."""
        rain = np.concatenate([self.input**2, self.gauges.precip])
        return float(np.sqrt(max((rain**2).sum() / (rain.sum() or 1), self.gauges.resolution)))

    def within_cell(self, cell: np.ndarray, input_mm: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """How the centre at some places departs from their cells' input, and the amplitude of the errors there."""
        if input_mm is None:
            return np.zeros(cell.size), np.ones(cell.size)
        root = np.sqrt(input_mm)
        return self.error_scale.centre(root) - self.input[cell], self.error_scale.amplitude(root)

    @cached_property
    def centres(self) -> Sites:
        return Sites.of_grid(self.means, self.gauges.sites.plane)[self.mask.ravel()]

    @cached_property
    def _distances(self) -> np.ndarray:
        return cdist(self.gauges.sites.xy, self.gauges.sites.xy)

    @cached_property
    def error_correlation(self) -> Correlation:
        return Correlation(_RANGE_SHARE * float(self._distances.max() or 1))

    @cached_property
    def support_correlation(self) -> Correlation:
        """Of the error that is independent among the gauges, which it can be only if it fades within their spacing."""
        nearest = np.where(self._distances > 0, self._distances, self.error_correlation.range_km).min(axis=1)
        return Correlation(2 * float(nearest.mean()))  # for gauges placed at random, the side of each one's square

    @cached_property
    def problem(self) -> FusionProblem:
        lattice, link, rain = Lattice.of_mask(self.mask), self.link, self.gauges.precip
        if self.local:
            roughness = np.mean(np.diff(self.input[lattice.edges]) ** 2)
            lattice = lattice.scaled_to(self.input, _STEEPNESS_FLOOR * max(roughness, _SMALLEST_VARIANCE))
        return FusionProblem(
            lattice,
            self.input,
            self._model.errors[1] == "T",
            self.cell,
            link.latent(rain) - self.detail,
            link.censored & (rain < link.wet_threshold),
            self.amplitude,
            correlation(self._distances, self.error_correlation.range_km),
            self._model.gauge_errors,
            self._model.chosen_priors(self._scaled_figures() if self.local else self._published_figures()),
        )

    def _scaled_figures(self) -> dict[Quantity, float]:
        variance, slope = self.error_scale.sd**2, 1 / self.typical_root
        dry = float((self.input**2 < self.gauges.wet_threshold).sum())
        shape = 2 + 40 / (1 + np.count_nonzero(self.gauges.precip)) ** 2
        return {
            priors.ERROR_SHAPE: shape,
            priors.ERROR_SCALE: (shape - 1) * variance,
            priors.SLOPE: slope,
            priors.LOG_VARIANCE: np.log(variance * np.mean(self.amplitude**2) / 10) - slope * self.input.mean(),
            priors.FIELD_SHAPE: 2 + dry,
            priors.FIELD_SCALE: 1 + dry,
        }

    def _published_figures(self) -> dict[Quantity, float]:
        readings, design = self.gauges.precip, np.column_stack([np.ones(self.cell.size), self.input[self.cell]])
        misfit = readings - design @ np.linalg.lstsq(design, readings)[0]
        mean = max(misfit @ misfit / max(misfit.size - 2, 1), _SMALLEST_VARIANCE) / 2
        shape = 2 + mean**2 / 100  # for a variance of 100
        return {priors.HALF_MSE: mean, priors.DIFFUSE_SHAPE: shape, priors.DIFFUSE_SCALE: (shape - 1) * mean}

    def correlated_sd(self, posterior: dict[str, np.ndarray]) -> np.ndarray:
        return np.sqrt(posterior["gauge_variance"] / posterior.get("gauge_weight", 1.0))

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """A cell's label is its place in the whole lattice, row by row."""
        return {"cell": np.flatnonzero(self.mask), "mode": np.arange(len(self.gauges)), "station": self.gauges.station}
