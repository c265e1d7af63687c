"""Sites that read a field's mean over some nodes, as a microwave link does along its path. A gauge has one node."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hyetos.spatial.lanes import WIDTH


class Paths(NamedTuple):
    """The `nodes` in km, site after site, and the `counts` of each site's."""

    nodes: np.ndarray
    counts: np.ndarray

    @property
    def first(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def means(self) -> csr_array:
        """(sites, nodes)."""
        edges = np.append(self.first, len(self.nodes))
        return csr_array((np.repeat(1 / self.counts, self.counts), np.arange(len(self.nodes)), edges))


class Averages(NamedTuple):
    """How to average a covariance over the nodes of pairs of sites, in groups of WIDTH pairs with as many nodes."""

    gaps: np.ndarray  # (rows, east, north or weight, lanes): each pair of nodes
    first_row: np.ndarray  # of each group, and the end
    slots: np.ndarray  # (blocks, lower triangle, lanes): the pair behind each entry of the regressions' matrices


NO_AVERAGES = Averages(np.empty((0, 3, WIDTH), np.float32), np.zeros(1, np.int64), np.empty((0, 1, 1), np.uint32))


def averages_of(paths: Paths, first: np.ndarray, second: np.ndarray) -> Averages:
    """For the matrix entries between these sites. An entry with a site of -1 is zero."""
    size = paths.counts.size
    keys = np.where(np.minimum(first, second) < 0, -1, np.maximum(first, second) * size + np.minimum(first, second))
    keys, slots = np.unique(keys, return_inverse=True)
    a, b = np.divmod(np.maximum(keys, 0), size)
    counts = np.where(keys < 0, 0, paths.counts[a] * paths.counts[b])
    order = np.argsort(-counts, kind="stable")
    a, b, counts = a[order], b[order], counts[order]
    first_row = np.append(0, np.cumsum(counts[::WIDTH]))
    pair = np.repeat(np.arange(keys.size), counts)
    rank = np.arange(pair.size) - (np.cumsum(counts) - counts)[pair]
    on_a, on_b = np.divmod(rank, paths.counts[b][pair])
    gaps = np.zeros((first_row[-1], 3, WIDTH), np.float32)
    between = paths.nodes[paths.first[a][pair] + on_a] - paths.nodes[paths.first[b][pair] + on_b]
    gaps[first_row[pair // WIDTH] + rank, :, pair % WIDTH] = np.column_stack([between, 1 / counts[pair]])
    return Averages(gaps, first_row, np.argsort(order)[slots].reshape(first.shape).astype(np.uint32))
