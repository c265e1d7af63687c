"""The mass matrix of the Hamiltonian move: Fisher information that is learnt by site, and so fits any set of terms."""

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from hyetos.models.satellites.sampler.density import Target
from hyetos.models.satellites.sampler.readings import GAIN, LEVEL, NOISE, OFFSET, SLOPE, Readings

# The columns of a Jacobian: the site's mean of y and its μ_π, and then the scalars of a position.
_MEAN, _OCCURRENCE, _COUPLING, _SILL, _BIAS = range(5)
_SLOWEST_FORGETTING = 0.15
_ROUNDING = 1e-5
_SAMPLE = 3000


class Metric:
    """It changes only in `learn`, so that after tuning the mass depends on nothing that a move changes."""

    def __init__(self) -> None:
        self._lessons = 0
        self._by_site = self._scalars = self._inverse_sill = np.zeros(())
        self._by_range: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    @property
    def ready(self) -> bool:
        return self._lessons > 0

    def learn(
        self,
        target: Target,
        readings: Readings,
        table: np.ndarray,
        values: np.ndarray,
        mean: np.ndarray,
        occurrence: np.ndarray,
        coupling: float,
        sill: float,
    ) -> None:
        """Average in the Gauss–Newton information at one state."""
        site, sensor, wet = readings.site, readings.sensor, readings.wet
        own, rows = table[sensor], np.arange(site.size)
        slope, gain, noise = own[:, SLOPE], own[:, GAIN], own[:, NOISE]
        variance, value = sill * target.root_correction[site] ** 2, values[site]
        shrink = 1 / (1 + variance * np.bincount(site, wet * slope**2 / noise)[site])
        link = occurrence[site] + coupling * value
        at_noise, noises = _BIAS + (len(table) - 1) * target.bias_terms, len(target.variances) - 1
        # Three pieces of evidence in each reading: whether it is wet, its amount, and the size of its error.
        probit, amount, spread = jacobian = np.zeros((3, at_noise + noises, site.size))

        def by_bias(evidence: np.ndarray, term: int, derivative: np.ndarray) -> None:
            free = (sensor > 0) & (term < target.bias_terms)
            evidence[_BIAS + (sensor[free] - 1) * target.bias_terms + term, rows[free]] = derivative[free]

        probit[_MEAN], probit[_OCCURRENCE], probit[_COUPLING] = gain * coupling * shrink, gain, gain * value
        probit[_SILL] = probit[_MEAN] * (value - mean[site]) / 2
        by_bias(probit, OFFSET, np.ones(site.size))
        by_bias(probit, GAIN, link)
        score = own[:, OFFSET] + gain * link
        probit *= np.exp(-(score**2 + log_ndtr(score) + log_ndtr(-score) + np.log(2 * np.pi)) / 2)
        total = noise + slope**2 * variance
        amount[_MEAN] = slope
        by_bias(amount, LEVEL, np.ones(site.size))
        by_bias(amount, SLOPE, mean[site])
        amount *= wet / np.sqrt(total)
        spread[_SILL], spread[at_noise + sensor % noises, rows] = slope**2 * variance, noise
        by_bias(spread, SLOPE, 2 * slope * variance)
        spread *= wet / (np.sqrt(2) * total)

        by_reading = np.einsum("eaj,ebj->abj", jacobian[:, :_COUPLING], jacobian)
        by_site = np.add.reduceat(by_reading, readings.starts[:-1], axis=2)
        scalars = sum(part @ part.T for part in jacobian[:, _COUPLING:])
        self._lessons += 1
        rate = max(2 / (self._lessons + 1), _SLOWEST_FORGETTING)
        self._by_site = (1 - rate) * self._by_site + rate * by_site
        self._scalars = (1 - rate) * self._scalars + rate * scalars
        self._inverse_sill = (1 - rate) * self._inverse_sill + rate / sill
        self._choose_sites()

    def _choose_sites(self) -> None:
        """A sample of the sites, in proportion to their information, stands for all. So the mass has a fixed cost."""
        own = np.einsum("aai->ai", self._by_site[:, :_COUPLING]) + 1e-12
        share = (own / own.sum(axis=1, keepdims=True)).sum(axis=0) + 1 / own.shape[1]
        chance = np.minimum(share / share.sum() * _SAMPLE, 1) if share.size > _SAMPLE else np.ones(share.size)
        self._sites = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0))
        weighted = self._by_site[..., self._sites] / chance[self._sites]
        weighted[np.abs(weighted) < 1e-12] = 0  # subnormal numbers are slow
        self._sampled = np.ascontiguousarray(weighted, np.float32)
        # What the sites' means explain of the scalars is swapped for the sample's, to keep the mass positive definite.
        self._sampled_scalars = self._scalars - _explained(self._by_site) + _explained(weighted)
        self._by_range = {}

    def factor(self, target: Target, range_index: int) -> np.ndarray | None:
        """The lower Cholesky factor of the mass matrix, or None where rounding has spoilt it."""
        amount, occurrence = (part.take(self._sites, 1) for part in (target.amount_basis, target.occurrence_basis))
        with_mean, with_occurrence = self._sampled
        if range_index not in self._by_range:
            basis = target.basis[self._sites]
            self._by_range[range_index] = basis, (basis.T * with_mean[_MEAN]) @ basis, with_mean[_COUPLING:] @ basis
        rank, size = target.basis.shape[1], target.mean.size
        scaled = rank + len(amount)
        scalars = scaled + len(occurrence)
        against_mean = np.concatenate([amount * with_mean[_MEAN], occurrence * with_mean[_OCCURRENCE]])
        mass = np.zeros((size, size))
        basis, mass[:rank, :rank], mass[scalars:, :rank] = self._by_range[range_index]
        mass[rank:scalars, :rank] = against_mean @ basis
        mass[rank:scalars, rank:scaled] = against_mean @ amount.T
        mass[scalars:, rank:scaled] = with_mean[_COUPLING:] @ amount.T
        mass[scaled:scalars, scaled:scalars] = (occurrence * with_occurrence[_OCCURRENCE]) @ occurrence.T
        mass[scalars:, scaled:scalars] = with_occurrence[_COUPLING:] @ occurrence.T
        mass[scalars:, scalars:] = self._sampled_scalars
        prior = target.precision.copy()
        prior[:scaled] *= self._inverse_sill
        prior[scalars + 1] = target.variances[0, 0] + scaled / 2
        prior[size + 1 - len(target.variances) :] = target.variances[1:, 0]
        mass.flat[:: size + 1] = mass.diagonal() * (1 + _ROUNDING) + prior
        upper, failed = lapack.dpotrf(mass.T, overwrite_a=True)
        return None if failed else upper.T


def _explained(by_site: np.ndarray) -> np.ndarray:
    """Σ Cᵀ W⁻¹ C over the sites, where W is a site's 2 × 2 block and C its block against the scalars."""
    with_mean, with_occurrence = by_site
    first = with_mean / np.sqrt(with_mean[_MEAN] + 1e-9)
    rest = with_occurrence - first[_OCCURRENCE] * first
    second = rest / np.sqrt(np.abs(rest[_OCCURRENCE]) + 1e-9)
    return np.add(*(part[_COUPLING:] @ part[_COUPLING:].T for part in (first, second)))
