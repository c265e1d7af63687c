"""Prediction for every model in which transformed rain is a trend plus a Gaussian field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hyetos.data.sites import Sites
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import spread_indices
from hyetos.spatial.columns import summarise_columns
from hyetos.spatial.conditioning import Conditioner, PathConditioner
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.histories import History
from hyetos.spatial.paths import Paths

_CHUNK_VALUES = 2**20
_FEW_SITES = 5000
_MANY_GAUGES = 400


@dataclass(frozen=True, eq=False)
class LatentDraw:
    """One posterior draw: rain = to_rain(trend + amplitude·field + noise_sd·N(0, 1)) at the sites.

    The field has unit variance; `residual` is its noisy value at the gauges, with error variance `noise_ratio`.
    The noise is added only where a site stands for a gauge. `roughness_sd` is white noise in the rain itself.
    """

    correlation: Correlation
    residual: np.ndarray
    noise_ratio: np.ndarray | float
    trend: np.ndarray
    amplitude: np.ndarray | float
    noise_sd: np.ndarray | float
    to_rain: Callable[[np.ndarray], np.ndarray]
    roughness_sd: np.ndarray | float = 0.0

    def white_variance(self, sites: Sites) -> np.ndarray | float:
        return self.roughness_sd**2 + self.noise_sd**2 if sites.gauge_like else self.roughness_sd**2


def predict_latent(
    draw: Callable[[int], LatentDraw],
    total: int,
    gauges: Sites,
    sites: Sites,
    request: Request,
    member_draw: Callable[[History, int], LatentDraw] | None = None,
    paths: Paths | None = None,
) -> Prediction:
    """Mix over some of the `total` posterior draws for the summaries, and simulate one draw for each member.

    Given a draw the latent value is normal, so the summaries come from stratified normal scores: they carry
    far less Monte Carlo noise than members, and do not depend on how many members are asked for.
    `member_draw` stands in for `draw` in members that have a history. `paths` are those of the gauges, if any has one.
    """
    few = max(len(sites), request.all_sites) <= _FEW_SITES
    components = 32 if not few else 64 if len(paths.nodes if paths else gauges) > _MANY_GAUGES else 192
    conditioner = PathConditioner(paths, sites.xy) if paths else Conditioner(gauges.xy, sites.xy, not sites.gauge_like)
    mean, sd = (np.empty((components, len(sites)), np.float32) for _ in range(2))
    links = []
    for row, index in enumerate(spread_indices(total, components)):
        one = draw(index)
        field_mean, field_variance = conditioner.moments(one.correlation, one.residual, one.noise_ratio)
        np.add(one.trend, one.amplitude * field_mean, out=mean[row])
        np.sqrt(one.amplitude**2 * field_variance + one.white_variance(sites), out=sd[row])
        links.append(one.to_rain)
    result = _summarise(mean, sd, links, 16 if few else 8, request.levels, skip_dry=not sites.gauge_like)
    if request.members:
        result.members = np.empty((request.members, len(sites)), np.float32)
        for member, index in enumerate(spread_indices(total if request.joint else components, request.members)):
            if request.joint:
                history = request.history and request.history._replace(member=member)
                one = member_draw(history, index) if member_draw and history else draw(index)
                result.members[member] = simulate_member(one, conditioner, sites, request.rng, history)
            else:
                result.members[member] = links[index](request.rng.normal(mean[index], sd[index]))
    return result


def simulate_member(
    one: LatentDraw, conditioner: Conditioner, sites: Sites, rng: np.random.Generator, history: History | None = None
) -> np.ndarray:
    field = conditioner.simulate(one.correlation, one.residual, one.noise_ratio, rng, history)
    latent, white = one.trend + one.amplitude * field, one.white_variance(sites)
    if history:
        latent += one.roughness_sd * history.white(sites.xy, 2)
        white = sites.gauge_like * one.noise_sd**2
    if np.any(white):
        latent += np.sqrt(white) * rng.standard_normal(len(sites))
    return one.to_rain(latent)


def _summarise(
    mean: np.ndarray, sd: np.ndarray, links: list[Callable[[np.ndarray], np.ndarray]], per_draw: int,
    levels: np.ndarray, skip_dry: bool,
) -> Prediction:  # fmt: skip
    """To `skip_dry` saves the work at sites whose highest scores give no rain. The links must not be random."""
    components, sites = mean.shape
    count = components * per_draw
    scores = ndtri((np.arange(count) + 0.5) / count)
    lower = (scores / scores.std())[: count // 2].reshape(per_draw // 2, components).T
    scores = np.hstack([lower, -lower]).astype(np.float32)[:, :, None]
    position = np.clip(levels * count - 0.5, 0, count - 1)
    ranks = np.concatenate([np.floor(position), np.ceil(position)]).astype(int)
    rows, wet = np.zeros((3 + ranks.size, sites), np.float32), np.full(sites, not skip_dry)
    for k, link in enumerate(links if skip_dry else ()):
        wet |= link(mean[k] + sd[k] * scores[k].max()) != 0
    wanted = np.flatnonzero(wet)
    for chunk in np.array_split(wanted, wanted.size * count // _CHUNK_VALUES + 1) if wanted.size else ():
        centres, widths = mean.take(chunk, axis=1), sd.take(chunk, axis=1)
        rain = np.concatenate([link(centres[k] + widths[k] * scores[k]) for k, link in enumerate(links)])
        rows[:, chunk] = summarise_columns(rain, ranks)
    below, above = np.split(rows[3:], 2)
    return Prediction(rows[0], rows[1], below + (above - below) * (position % 1).astype(np.float32)[:, None], rows[2])
