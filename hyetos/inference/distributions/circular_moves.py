"""Compiled moves of a field of angles W with a von Mises Markov prior, seen through a Gaussian regression.

    log p(W) = Σ_{k~l} coupling_kl cos(W_k − W_l),   values ~ N(gain·exposure, sill·precision⁻¹)

With heading = exp(iW) and tilt = strength·exp(i·aspect), exposure = Re(heading·conj(tilt)). When a block of places
turns by δ, the log density is a trigonometric polynomial of degree two in δ, which a slice sampler on the circle
draws from without tuning or rejection. The blocks are the nodes of a clustering tree: each place alone, close pairs,
regions and the whole field. So stiff fields move as freely as loose ones, and chains cross between modes.
"""

from typing import NamedTuple, Self

import numpy as np
from numba import njit
from scipy.cluster import hierarchy
from scipy.sparse import csr_array

NOTHING_DRY = np.zeros(0, np.int64), np.zeros(0)


class Blocks(NamedTuple):
    """The coupling as sparse rows, with the places put in an `order` in which every block is a (start, stop) span."""

    order: np.ndarray
    spans: np.ndarray
    row_starts: np.ndarray
    neighbours: np.ndarray
    coupling: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, coupling: csr_array) -> Self:
        tree = hierarchy.linkage(places, "ward")
        order = hierarchy.leaves_list(tree).astype(np.int64)
        spans = [(rank, rank + 1) for rank in np.argsort(order)]
        for left, right in tree[:, :2].astype(int):
            spans.append((spans[left][0], spans[right][1]))
        rows = coupling[order][:, order]
        return cls(order, np.array(spans), rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _draw_turn(first: complex, second: complex, rng: np.random.Generator) -> complex:
    """A slice move from δ = 0 under the log density Re(first·z + second·z²), where z = exp(iδ)."""
    level = first.real + second.real - rng.standard_exponential()
    angle = 2 * np.pi * rng.random()
    low, high = angle - 2 * np.pi, angle
    while high - low > 1e-12:
        turn = complex(np.cos(angle), np.sin(angle))
        if ((first + second * turn) * turn).real >= level:
            return turn
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random()
    return 1 + 0j


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _turn_blocks(
    blocks: Blocks, heading: np.ndarray, tilt: np.ndarray, precision: np.ndarray, weighted: np.ndarray,
    gain: float, sill: float, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Turn each block in sequence. `weighted` is precision @ (values − gain·exposure), and is kept so."""
    _, spans, row_starts, neighbours, coupling = blocks
    count = heading.size
    along, across = np.zeros(count), np.zeros(count)
    for block in range(len(spans)):
        start, stop = spans[block, 0], spans[block, 1]
        first, second = 0j, 0j
        for i in range(start, stop):
            real, imaginary = 0.0, 0.0
            for link in range(row_starts[i], row_starts[i + 1]):
                other = neighbours[link]
                weight = coupling[link] * ((other < start) | (other >= stop))
                real += weight * heading[other].real
                imaginary += weight * heading[other].imag
            first += heading[i] * complex(real, -imaginary)
            effect = gain * heading[i] * tilt[i].conjugate()
            for j in range(count):
                along[j] += effect.real * precision[i, j]
                across[j] += effect.imag * precision[i, j]
        for i in range(start, stop):
            effect = gain / sill * heading[i] * tilt[i].conjugate()
            first += effect * (weighted[i] + along[i])
            second -= 0.25 * effect * complex(along[i], across[i])
        turn = _draw_turn(first, second, rng)
        for i in range(start, stop):
            heading[i] *= turn
        for j in range(count):
            weighted[j] += (1 - turn.real) * along[j] + turn.imag * across[j]
            along[j], across[j] = 0.0, 0.0
    # A direction and its mirror image about the aspect expose a slope equally, so only the prior tells them apart.
    for i in range(count):
        if tilt[i] != 0:
            mirrored = heading[i].conjugate() * tilt[i] * tilt[i] * (1 / (tilt[i].real ** 2 + tilt[i].imag ** 2))
            pull = 0j
            for link in range(row_starts[i], row_starts[i + 1]):
                pull += coupling[link] * heading[neighbours[link]]
            if ((mirrored - heading[i]) * pull.conjugate()).real + rng.standard_exponential() > 0:
                heading[i] = mirrored


@njit(cache=True, nogil=True, error_model="numpy")
def _excess(bound: float, rng: np.random.Generator) -> float:
    """Z − bound for a standard normal Z above the bound (Robert 1995)."""
    rate = (bound + np.sqrt(bound**2 + 4)) / 2
    while True:
        if bound < 0:
            excess = rng.standard_normal() - bound
            if excess > 0:
                return excess
        else:
            excess = rng.standard_exponential() / rate
            if not (bound + excess - rate) ** 2 > 2 * rng.standard_exponential():
                return excess


@njit(cache=True, nogil=True, error_model="numpy")
def _redraw_depths(
    dry: np.ndarray, depth: np.ndarray, precision: np.ndarray, weighted: np.ndarray, sill: float,
    rng: np.random.Generator,
) -> None:  # fmt: skip
    """Gibbs draws of how far each censored value lies below its limit."""
    for k, i in enumerate(dry):
        sd = np.sqrt(sill / precision[i, i])
        drawn = sd * _excess(-(depth[k] + weighted[i] / precision[i, i]) / sd, rng)
        for j in range(weighted.size):
            weighted[j] -= (drawn - depth[k]) * precision[i, j]
        depth[k] = drawn


@njit(cache=True, nogil=True)
def sweep_field(
    blocks: Blocks, heading: np.ndarray, tilt: np.ndarray, precision: np.ndarray, weighted: np.ndarray,
    gain: float, sill: float, dry: np.ndarray, depth: np.ndarray, sweeps: int, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Update `heading`, and the `depth` at the `dry` places, in place."""
    for _ in range(sweeps):
        _turn_blocks(blocks, heading, tilt, precision, weighted, gain, sill, rng)
        _redraw_depths(dry, depth, precision, weighted, sill, rng)
