"""A scene and its input as the sampler's problem, in the default form or the thesis's."""

from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from hyetos.data.scene import Observations, Scene
from hyetos.errors import InputError
from hyetos.fitting.drift import Scale, to_scale
from hyetos.models.fusion.blocks import Blocks
from hyetos.models.fusion.sampler.kernel import FusionPrior, FusionProblem, GaugeErrors
from hyetos.models.fusion.square_roots import match_moments
from hyetos.spatial.covariance import Correlation, correlation
from hyetos.spatial.rook_lattice import Lattice

_RANGE_SHARE = 0.6  # of the largest distance between gauges
_STEEPNESS_FLOOR = 0.1  # of the mean squared difference between neighbours
_DRY_VARIANCE = 0.15  # the gauges' error variance where the input is dry, against 1.15 in typical rain
_SMALLEST_VARIANCE = 1e-4


class Design:
    """`used` marks the gauges that the lattice can explain: those with an input."""

    def __init__(
        self, scene: Scene, blocks: Blocks, constant: xr.Dataset, local: bool, input_t: bool, gauge_errors: GaugeErrors
    ) -> None:
        self.blocks, self.means, self.local = blocks, constant["input"].assign_attrs(blocks.axes.attrs), local
        self._input_t, self._gauge_errors = input_t, gauge_errors
        self.scale: Scale = "sqrt" if local else "identity"
        self.mask = np.isfinite(self.means.values)
        self.input = to_scale(self.means.values[self.mask], self.scale)
        gauges = scene.observations()
        cell, self.used = blocks.locate(gauges.sites, self.means)
        if local:
            held_out = constant["held_out_input"].sel(station=gauges.station).values
            self.used = np.isfinite(held_out)
        if self.used.sum() < 2:
            raise InputError(
                f"RobustFusion needs at least 2 gauges where its input has a value, but there are {self.used.sum()}. "
                "Use an input that fills gaps, such as 'ridw'."
            )
        self.gauges = Observations(gauges.station[self.used], gauges.sites[self.used], gauges.precip[self.used])
        self.cell = cell[self.used]
        self.input_detail, self.amplitude = self.within_cell(self.cell, held_out[self.used] if local else None)
        self.detail, self.inflation = self.input_detail, 1.0
        if local:
            # An input that is right on average in mm exceeds the readings on average in square roots.
            root = np.sqrt(held_out[self.used])
            expected, self.inflation = match_moments(np.sqrt(self.gauges.precip), root, self.amplitude)
            self.detail = self.input_detail + expected - root

    @cached_property
    def typical_root(self) -> float:
        """The root of the depth at which the average drop fell, which dry ground does not dilute."""
        rain = np.concatenate([self.input**2, self.gauges.precip])
        return float(np.sqrt(max((rain**2).sum() / (rain.sum() or 1), self.gauges.resolution)))

    def within_cell(self, cell: np.ndarray, input_mm: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """How the input at some places departs from their cells', and the amplitude of the errors there."""
        if input_mm is None:
            return np.zeros(cell.size), np.ones(cell.size)
        root = np.sqrt(input_mm)
        return root - self.input[cell], np.sqrt(_DRY_VARIANCE + root / self.typical_root)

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
        lattice, readings = Lattice.of_mask(self.mask), to_scale(self.gauges.precip, self.scale) - self.detail
        if self.local:
            roughness = np.mean(np.diff(self.input[lattice.edges]) ** 2)
            lattice = lattice.scaled_to(self.input, _STEEPNESS_FLOOR * max(roughness, _SMALLEST_VARIANCE))
        return FusionProblem(
            lattice,
            self.input,
            self._input_t,
            self.cell,
            readings,
            self.amplitude,
            correlation(self._distances, self.error_correlation.range_km),
            self._gauge_errors,
            self._scaled_prior(readings) if self.local else self._published_prior(readings),
        )

    def _scaled_prior(self, readings: np.ndarray) -> FusionPrior:
        misfit = readings - self.input[self.cell]
        plain, scaled = (max(np.mean(m**2), _SMALLEST_VARIANCE) for m in (misfit, misfit / self.amplitude))
        slope = 1 / self.typical_root
        alpha0 = float(np.log(plain / 10) - slope * self.input.mean())
        return FusionPrior((alpha0, 1.0), (slope, slope / 4), (2.0, 1.0), (2.0, scaled), (2.0, scaled / 10))

    def _published_prior(self, readings: np.ndarray) -> FusionPrior:
        design = np.column_stack([np.ones(self.cell.size), self.input[self.cell]])
        misfit = readings - design @ np.linalg.lstsq(design, readings)[0]
        mean = max(misfit @ misfit / max(misfit.size - 2, 1), _SMALLEST_VARIANCE) / 2
        diffuse = (2 + mean**2 / 100, mean * (1 + mean**2 / 100))
        # The thesis's 1/σ² has no posterior, so it is cut off far below any variance that matters.
        gauge = (1e-3, 1e-6 * mean) if self._gauge_errors == "joint" else diffuse
        return FusionPrior((0.0, 1.0), (0.0, 1.0), (2.0, 1.0), diffuse, gauge)

    def correlated_sd(self, posterior: dict[str, np.ndarray]) -> np.ndarray:
        return np.sqrt(posterior["gauge_variance"] / posterior.get("gauge_weight", 1.0))

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """A cell's label is its place in the whole lattice, row by row."""
        return {"cell": np.flatnonzero(self.mask), "mode": np.arange(len(self.gauges)), "station": self.gauges.station}
