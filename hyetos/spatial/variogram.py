"""Variograms: models, empirical estimates, and fits by weighted least squares or REML."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from hyetos.spatial.covariance import correlation, network_scales, stretch_matrix

type VariogramFamily = Literal["exponential", "spherical", "gaussian", "matern32", "matern52"]
type FitMethod = Literal["reml", "wls"]

FAMILIES: tuple[VariogramFamily, ...] = get_args(VariogramFamily.__value__)
BEARINGS = (0.0, 45.0, 90.0, 135.0)

_MOST_PLACES = 2000  # a larger network is thinned before its pairs are formed
_BLOCK_SIZE, _MOST_BLOCKS = 300, 8
_NUGGET_SHARES = (1e-3, 0.99)
_LARGEST_RATIO = 6.0


@dataclass(frozen=True)
class Variogram:
    """γ(h) = nugget + sill·(1 − ρ(h / range_km)) for h > 0.

    The range is the effective one: ρ is 5% there, or 0 for the spherical family. It is √ratio longer along
    `bearing` (degrees clockwise from north) and √ratio shorter across.

    Parameters
    ----------
    family, ratio
        As `family` and the ratio of `anisotropy` in `OK`.

    Examples
    --------
    >>> hy.spatial.Variogram(sill=2.0, range_km=30.0, nugget=0.5).variance
    2.5
    """

    sill: float
    range_km: float
    nugget: float = 0.0
    family: VariogramFamily = "exponential"
    ratio: float = 1.0
    bearing: float = 0.0

    @property
    def variance(self) -> float:
        return self.sill + self.nugget

    def stretch(self, places: np.ndarray) -> np.ndarray:
        """The coordinates in which the model is isotropic. Any beyond east and north are left as they are."""
        if self.ratio == 1:
            return places
        return np.column_stack([places[:, :2] @ stretch_matrix(self.ratio, self.bearing), places[:, 2:]])

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        """ρ at a distance between stretched places."""
        if self.family == "spherical":
            t = np.minimum(distance / self.range_km, 1)
            return 1 - t * (1.5 - 0.5 * t * t)
        # Far tails are cut off at 1e-20 or less, since arithmetic on subnormal numbers is slow.
        if self.family == "gaussian":
            return np.exp(-3 * np.minimum(distance / self.range_km, 4) ** 2)
        return correlation(np.minimum(distance, 16 * self.range_km), self.range_km, self.family)

    def __call__(self, lag_km: np.ndarray, bearing: np.ndarray | float = 0.0) -> np.ndarray:
        """γ at positive lags along a bearing."""
        angle = np.radians(bearing - self.bearing)
        stretched = lag_km * np.sqrt(np.cos(angle) ** 2 / self.ratio + np.sin(angle) ** 2 * self.ratio)
        return self.nugget + self.sill * (1 - self.correlation(stretched))


class Empirical(NamedTuple):
    """The mean lag, semivariance and number of pairs of each bin that has any."""

    lag_km: np.ndarray
    semivariance: np.ndarray
    pairs: np.ndarray


def empirical_variogram(
    places: np.ndarray,
    values: np.ndarray,
    *,
    bins: int = 12,
    max_km: float | None = None,
    bearing: float | None = None,
    tolerance: float = 22.5,
    threshold: float | None = None,
) -> Empirical:
    """Matheron's estimator (Waken 2016, equation 2.3) up to `max_km`, by default half the network's extent.

    `values` is (places,), or (steps, places) to pool the steps; NaN is missing. With a `bearing`, only pairs
    within `tolerance` degrees of it count. With a `threshold`, it is the variogram of the indicator of
    values above it. Bins widen with the lag, since the short lags matter most to kriging.

    Parameters
    ----------
    places
        (places, 2) coordinates in km.
    bins
        The number of classes of distance.

    Examples
    --------
    >>> km = np.column_stack([scene.gauges["x"], scene.gauges["y"]]) / 1000
    >>> empirical = hy.spatial.empirical_variogram(km, hours.gauges["precip"].values, bins=6)
    """
    values = np.atleast_2d(np.asarray(values, float))
    if len(places) > _MOST_PLACES:
        kept = np.random.default_rng(0).choice(len(places), _MOST_PLACES, replace=False)
        places, values = places[kept], values[:, kept]
    present = np.isfinite(values).astype(float)
    values = np.nan_to_num(values if threshold is None else present * (values > threshold))
    values = (values - values.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)) * present
    first, second = np.triu_indices(len(places), 1)
    squares = (values**2).T @ present
    halves = np.maximum((squares + squares.T) / 2 - values.T @ values, 0)[first, second]
    counts, offset = (present.T @ present)[first, second], places[first] - places[second]
    lag = np.linalg.norm(offset, axis=1)
    max_km = max_km or max(network_scales(places)[1] / 2, lag.min(initial=np.inf))
    used = lag <= max_km
    if bearing is not None:
        used &= np.abs((np.degrees(np.arctan2(offset[:, 0], offset[:, 1])) - bearing + 90) % 180 - 90) <= tolerance
    index = np.minimum(bins * (lag[used] / max_km) ** (2 / 3), bins - 1).astype(int)
    pairs, lags, sums = (np.bincount(index, weights[used]) for weights in (counts, counts * lag, halves))
    filled = pairs > 0
    return Empirical(lags[filled] / pairs[filled], sums[filled] / pairs[filled], pairs[filled])


def fit_variogram(
    places: np.ndarray,
    values: np.ndarray,
    drift: np.ndarray | None = None,
    *,
    family: VariogramFamily | Literal["auto"] = "auto",
    method: FitMethod = "reml",
    anisotropy: bool | tuple[float, float] = False,
) -> Variogram:
    """The variogram of `values` about a constant plus a linear `drift` (places, terms).

    `anisotropy` is True to estimate it, or a fixed (ratio, bearing). With either method, "auto" takes the family
    whose fit has the highest restricted likelihood. Values that the drift explains fully get a variance of zero.

    Parameters
    ----------
    places
        (places, 2) coordinates in km.
    family, method
        As for `OK`.

    Examples
    --------
    >>> km = np.column_stack([scene.gauges["x"], scene.gauges["y"]]) / 1000
    >>> hy.spatial.fit_variogram(km, scene.gauges["precip"].values[0], family="spherical").family
    'spherical'
    """
    ratio, bearing = anisotropy if isinstance(anisotropy, tuple) else (1.0, 0.0)
    spacing, extent = network_scales(places)
    start = Variogram(0.0, extent / 3, 0.0, "exponential" if family == "auto" else family, ratio, bearing)
    basis = _trend_basis(len(places), drift)
    residual = values - basis @ (basis.T @ values)
    if residual.std() <= 1e-9 * np.abs(values).max():
        return start
    likelihood = _RestrictedLikelihood(places, residual, basis)
    criterion = likelihood if method == "reml" else _least_squares(places, residual, anisotropy is not False)
    fits = [
        _optimise(criterion or likelihood, replace(start, family=name), (spacing, 2 * extent), anisotropy is True)
        for name in (FAMILIES if family == "auto" else (family,))
    ]
    return fits[0] if len(fits) == 1 else min(fits, key=lambda fit: likelihood(fit)[0])


def residuals(values: np.ndarray, drift: np.ndarray | None) -> np.ndarray:
    """What least squares on a constant and the drift leaves."""
    basis = _trend_basis(values.size, drift)
    return values - basis @ (basis.T @ values)


# A variogram -> its misfit at the best multiple of its variance, and that multiple
type _Criterion = Callable[[Variogram], tuple[float, float]]


def _trend_basis(count: int, drift: np.ndarray | None) -> np.ndarray:
    """Orthonormal columns that span a constant and the drift."""
    design = np.ones((count, 1)) if drift is None else np.column_stack([np.ones(count), drift])
    left, singular, _ = np.linalg.svd(design / np.maximum(np.abs(design).max(axis=0), 1e-300), full_matrices=False)
    return left[:, singular > 1e-9 * singular[0]]


def _least_squares(places: np.ndarray, residual: np.ndarray, directional: bool) -> _Criterion | None:
    """Cressie's criterion Σ pairs·(γ̂/γ − 1)², or None if the bins hold nothing to fit."""
    bearings = BEARINGS if directional else (None,)
    parts = [empirical_variogram(places, residual, bearing=bearing) for bearing in bearings]
    lag, semivariance, pairs = map(np.concatenate, zip(*parts, strict=True))
    direction = np.repeat([bearing or 0.0 for bearing in bearings], [part.pairs.size for part in parts])

    def criterion(model: Variogram) -> tuple[float, float]:
        relative = semivariance / model(lag, direction)
        multiple = (pairs @ relative**2) / (pairs @ relative)
        return pairs @ (relative / multiple - 1) ** 2, multiple

    return criterion if semivariance.max(initial=0) > 1e-12 * residual.var() else None


class _RestrictedLikelihood:
    """−2 log restricted likelihood. A large network is cut into compact blocks, taken as independent."""

    def __init__(self, places: np.ndarray, residual: np.ndarray, basis: np.ndarray) -> None:
        blocks = _compact_blocks(places, np.arange(len(places)))
        if len(blocks) > _MOST_BLOCKS:
            blocks = [blocks[i] for i in np.linspace(0, len(blocks) - 1, _MOST_BLOCKS).astype(int)]
        columns = np.column_stack([basis, residual])
        self._blocks = [(places[block], columns[block]) for block in blocks]
        self._freedom = sum(map(len, blocks)) - basis.shape[1]
        self._floor = np.diag(1e-12 * (columns**2).sum(axis=0))
        self._anisotropy: tuple[float, float] | None = None

    def __call__(self, model: Variogram) -> tuple[float, float]:
        if self._anisotropy != (model.ratio, model.bearing):
            self._anisotropy = (model.ratio, model.bearing)
            stretched = [model.stretch(places) for places, _ in self._blocks]
            self._distances = [cdist(places, places) for places in stretched]
        log_det, gram = 0.0, self._floor / model.variance
        for distances, (_, columns) in zip(self._distances, self._blocks, strict=True):
            covariance = model.sill * model.correlation(distances)
            np.fill_diagonal(covariance, model.variance)
            factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True, clean=False)
            if failed:
                return np.inf, 1.0
            whitened, _ = lapack.dtrtrs(factor, columns, lower=True)
            log_det, gram = log_det + 2 * np.log(np.diag(factor)).sum(), gram + whitened.T @ whitened
        diagonal = np.diag(np.linalg.cholesky(gram))
        multiple = diagonal[-1] ** 2 / self._freedom
        return log_det + 2 * np.log(diagonal[:-1]).sum() + self._freedom * np.log(multiple), multiple


def _compact_blocks(places: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    if members.size <= _BLOCK_SIZE:
        return [members]
    ordered = members[np.argsort(places[members, np.ptp(places[members], axis=0).argmax()], kind="stable")]
    return [block for half in np.array_split(ordered, 2) for block in _compact_blocks(places, half)]


def _optimise(criterion: _Criterion, start: Variogram, ranges: tuple[float, float], anisotropic: bool) -> Variogram:
    """A coarse grid, then a simplex, over the logs of range and of nugget / sill, and the anisotropy as a vector."""
    low, high = np.log(np.column_stack([ranges, [share / (1 - share) for share in _NUGGET_SHARES]]))

    def model(point: np.ndarray) -> Variogram:
        range_km, odds = np.exp(np.clip(point[:2], low, high)).tolist()
        shape = replace(start, sill=1 / (1 + odds), nugget=odds / (1 + odds), range_km=range_km)
        if point.size == 2:
            return shape
        ratio = float(np.exp(min(np.hypot(*point[2:]), np.log(_LARGEST_RATIO))))
        return replace(shape, ratio=ratio, bearing=float(np.degrees(np.arctan2(point[3], point[2])) / 2 % 180))

    def misfit(point: np.ndarray) -> float:
        return criterion(model(point))[0] + float(np.sum((point[:2] - np.clip(point[:2], low, high)) ** 2))

    def polish(point: np.ndarray) -> np.ndarray:
        simplex = np.vstack([point, point + np.diag([0.4, 1.0, 0.5, 0.5][: point.size])])
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.01}
        return minimize(misfit, point, method="Nelder-Mead", options=options).x

    grid = [np.array([log_range, odds]) for log_range in np.linspace(low[0], high[0], 7)[1:-1] for odds in (-3, -0.5)]
    best = polish(min(grid, key=misfit))
    fitted = model(polish(np.append(best, [0, 0])) if anisotropic else best)
    multiple = float(criterion(fitted)[1])
    return replace(fitted, sill=fitted.sill * multiple, nugget=fitted.nugget * multiple)
