"""One step's rain at new places, from the space-time field's posterior."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from hyetos.data import fingerprint
from hyetos.data.sites import Sites
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fading import blend
from hyetos.fitting.gaps import sparse_layers, split_by_gaps, with_own_sources
from hyetos.fitting.latent import LatentDraw, predict_latent
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import Trace, flat_draws
from hyetos.models.censored.predict import Surface
from hyetos.models.space_time.design import Record, StepDesign
from hyetos.models.space_time.heights import LOCAL_SD, SMOOTH_SD, has_height
from hyetos.models.space_time.network import has_readings
from hyetos.models.space_time.priors import pattern_correlation
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.histories import History

_SAME_PLACE_KM = 1e-3
_SCATTERED = 1.3247179572 ** np.array([-1.0, -2.0])  # multiples of these fill a square evenly (Roberts 2018)
_DENSE = 2**31  # sites; asks for the effort of a large map


class Patterns:
    """The lasting patterns at some sites. They are the same at every step, so the last ones are kept.

    Where heights are kriged, their error is a third kind of pattern.
    """

    latest: "tuple[str, Patterns] | None" = None

    def __init__(self, record: Record, draws: Trace, sites: Sites) -> None:
        self._ranges, self._sites, self._gauges = draws["pattern_range_km"], sites, record.sites.xy
        self._of_heights: list[Correlation] = []
        self._values, self._sds = draws["pattern"], draws["pattern_sd"]
        self._measured = has_height(sites)
        if record.heights and not self._measured.all():
            self._values = np.pad(self._values, [(0, 0), (0, 1), (0, 0)])
            self._of_heights = [record.heights.correlation]
            self._sds = np.insert(self._sds, 2, [SMOOTH_SD, LOCAL_SD], axis=1)
        points = self._gauges[: len(self._gauges) - record.sources.is_link.sum()]
        distance, nearest = KDTree(points).query(sites.xy) if sites.gauge_like else (np.empty(0), np.empty(0, int))
        self.own = np.flatnonzero(distance < _SAME_PLACE_KM)
        self.stations = nearest[self.own]
        self._moments: dict[int, np.ndarray] = {}
        self._members: tuple[tuple[int, int], dict[int, np.ndarray]] = (-1, 0), {}

    @classmethod
    def of(cls, record: Record, draws: Trace, sites: Sites) -> "Patterns":
        key = fingerprint.digest(draws["pattern_sd"], record.sites.xy, sites.xy, has_height(sites), [sites.gauge_like])
        latest = cls.latest if cls.latest and cls.latest[0] == key else (key, cls(record, draws, sites))
        cls.latest = latest
        return latest[1]

    @cached_property
    def _conditioner(self) -> Conditioner:
        return Conditioner(self._gauges, self._sites.xy)

    def _kinds(self, index: int) -> Iterator[tuple[int, tuple[Correlation, np.ndarray, np.ndarray]]]:
        correlations = [pattern_correlation(self._ranges[index])] * 2 + self._of_heights
        return enumerate(zip(correlations, self._values[index], self._sds[index], strict=True))

    def moments(self, index: int) -> np.ndarray:
        """(mean or sd, kind, sites), as `member` has them. The spread's is a draw, since it does not just add."""
        if index not in self._moments:
            result = np.empty((2, self._sds.shape[1], len(self._sites)), np.float32)
            for kind, (correlation, values, (smooth, local)) in self._kinds(index):
                mean, variance = self._conditioner.moments(correlation, values, (local / smooth) ** 2)
                result[:, kind] = mean, np.sqrt(smooth**2 * variance + local**2)
            result[0][:, self.own], result[1][:, self.own] = self._values[index][:, self.stations], 0
            result[:, 2:, self._measured] = 0
            result[0, 1] = np.exp(result[0, 1] + result[1, 1] * np.random.default_rng(index).standard_normal())
            self._moments[index] = result
        return self._moments[index]

    def member(self, history: History, index: int, members: int) -> np.ndarray:
        """(kind, sites). The spread's is a factor."""
        if self._members[0] != (history.seed, members):
            self._members = (history.seed, members), {}
        known = self._members[1]
        if history.member not in known:
            result, rng = np.empty((self._sds.shape[1], len(self._sites)), np.float32), history.generator(3)
            for kind, (correlation, values, (smooth, local)) in self._kinds(index):
                fixed = history._replace(seed=int(rng.integers(2**62)), time=0.0)
                field = self._conditioner.simulate(correlation, values / smooth, (local / smooth) ** 2, rng, fixed)
                result[kind] = smooth * field + local * fixed.white(self._sites.xy, 2)
            result[:, self.own] = self._values[index][:, self.stations]
            result[1], result[2:, self._measured] = np.exp(result[1]), 0
            known[history.member] = result
        return known[history.member]


def predict(record: Record, posterior: xr.Dataset, sites: Sites, request: Request) -> Prediction:
    """In a gap of a layer, a lone step's fit without that layer takes over. Its members persist too."""
    step, stamp = request.step, record.stamps[request.step]
    if record.is_dry(step):
        return Prediction.dry(len(sites), request.members, request.levels)
    time, persistence = stamp.timestamp() / record.step_seconds, float(posterior["persistence"].mean())
    design, scene, parts = record.design(step), record.whole_step(step), []
    # The parameters make most of the spread of a storm that no gauge has seen, so a small map of it mixes all draws.
    request = replace(
        request,
        history=History(request.seed, time, persistence, record.extent),
        all_sites=len(sites) if sites.gauge_like or (design and design.unseen) else _DENSE,
    )
    unused = tuple(sorted(set(record.lone.optional_layers(scene)) - set(record.layers)))
    read = has_readings(with_own_sources(record.lone, scene)).sum() >= record.lone.min_gauges
    dropped = unused if design or not read else tuple(sorted({*unused, *sparse_layers(record.lone, scene)}))
    for lacking, index, weight in split_by_gaps(record.lone, scene, dropped, sites, fade=True):
        some = sites if index.size == len(sites) else sites[index]
        if design and lacking == unused:
            part = _from_record(record, design, posterior, some, request)
        elif read:
            sampling = record.lone.fold_sampling(seed=request.seed, draws=64, tune=60)
            alone = Estimate.run(record.lone, scene, sampling, lacking)
            part = record.lone.predict_sites(alone.seen, alone.groups, some, request)
        else:
            nothing = np.full((request.members or 1, len(some)), np.nan, np.float32)
            part = replace(Prediction.from_draws(nothing, request.levels), members=nothing if request.members else None)
        parts.append((index, weight, part))
    return parts[0][2] if len(parts) == 1 else blend(parts, len(sites), request)


def _from_record(
    record: Record, design: StepDesign, posterior: xr.Dataset, sites: Sites, request: Request
) -> Prediction:
    """The field is kriged within its step, which is exact if the steps before it have the same correlation."""
    draws = flat_draws(posterior.sel(time=design.stamp))
    steps = record.named(design, draws["theta"]) | {"nu": draws["nu"], "field": draws["field"].astype(float)}
    surface, patterns = Surface(design, sites), Patterns.of(record, draws, sites)
    follows, wetness = bool(posterior["follows"].sel(time=design.stamp)), design.wetness(sites)
    levels, renewals = draws["pattern"][:, 0].mean(1, np.float32), np.sqrt(1 - (follows * draws["persistence"]) ** 2)
    total = patterns.stations - record.stations.size
    summed = np.isin(total, np.flatnonzero(np.isfinite(design.totals.precip)))

    # A grid is read smoother between its centres than at them, and its slopes were learnt at gauges, which lie
    # anywhere. So each draw reads the grids at its own point of the cells. Rain that no gauge has checked
    # keeps its peaks, as in its priors.
    cell_widths = np.minimum([sites.cell_km / grid.cell_km for grid in design.grids.values()], 1)
    first_point = design.stamp.timestamp() / record.step_seconds * _SCATTERED[::-1]
    points = (first_point + np.arange(levels.size)[:, None, None] * _SCATTERED) % 1 - 0.5
    if design.grids and any(sites.cell_km):
        checked = np.array([[1 - design.lone.unchecked(name) ** 2] for name in design.grids])
        steps["shift"] = steps["shift"] + checked * cell_widths * points

    def latent(index: int, pattern: np.ndarray, pattern_sd: np.ndarray) -> LatentDraw:
        state = {name: values[index] for name, values in steps.items()}
        trend, amplitude = surface.drift(state)
        beta, level = state["beta"].astype(np.float32), levels[index]
        loading = design.pattern_loading(beta, wetness)
        trend += loading * (pattern[0] - level) + beta[design.pattern_term] * level
        amplitude *= pattern[1]
        unknown = (loading * pattern_sd[0]) ** 2
        if len(pattern) > 2:
            slope = beta[design.height_term]
            trend, unknown = trend + slope * pattern[2], unknown + (slope * pattern_sd[2]) ** 2
        one = surface.draw(state, (trend, amplitude), request.rng)
        rough, noise_sd = np.asarray(one.roughness_sd), one.noise_sd * renewals[index]
        if patterns.own.size:
            # A gauge of the fit has its own field, which knows of its other steps.
            trend[patterns.own] += amplitude[patterns.own] * state["field"][patterns.stations]
            amplitude[patterns.own] = rough[patterns.own] = 0
        if summed.any():
            # The station of a total reads just what makes up that total.
            rain = np.maximum(draws["total_rain"][index, total[summed]], 1e-9)
            trend[patterns.own[summed]], noise_sd[patterns.own[summed]] = design.link.latent(rain, state["power"]), 0
        return replace(one, noise_sd=noise_sd, roughness_sd=np.sqrt(rough**2 + unknown))

    def component(index: int) -> LatentDraw:
        return latent(index, *patterns.moments(index))

    def member(history: History, index: int) -> LatentDraw:
        pattern = patterns.member(history, index, request.members)
        return latent(index, pattern, np.zeros((len(pattern), 1), np.float32))

    return predict_latent(component, len(draws["nu"]), record.sites, sites, request, member, record.paths)
