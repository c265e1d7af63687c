"""Summaries of many short columns at once."""

from functools import cache

import numpy as np
from numba import njit

from hyetos.spatial import lanes
from hyetos.spatial.lanes import WIDTH, load, store


@cache
def _sorting_network(count: int) -> np.ndarray:
    """The pairs that Batcher's (1968) odd-even merge sort compares, in order."""
    pairs, run = [np.empty((0, 2), int)], 1
    while run < count:
        for gap in run >> np.arange(run.bit_length()):
            low = np.arange(gap % run, count - gap)
            low = low[((low - gap % run) % (2 * gap) < gap) & (low // (2 * run) == (low + gap) // (2 * run))]
            pairs.append(np.column_stack([low, low + gap]))
        run *= 2
    return np.concatenate(pairs).astype(np.uint16)


def summarise_columns(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Rows of the columns' means, sds and shares above zero, and then of their sorted values at the `ranks`."""
    result = np.zeros((3 + ranks.size, lanes.padded(values.shape[1])), np.float32)
    _summarise(np.ascontiguousarray(values, np.float32), _sorting_network(len(values)), ranks, result)
    return result[:, : values.shape[1]]


@njit(cache=True, nogil=True, error_model="numpy")
def _summarise(values: np.ndarray, network: np.ndarray, ranks: np.ndarray, result: np.ndarray) -> None:
    count, columns = values.shape
    block = np.zeros((count, WIDTH), np.float32)
    for start in range(0, columns, WIDTH):
        total = positive = squares = lanes.full(0)
        for i in range(count):
            if start + WIDTH <= columns:
                store(block, (i, 0), load(values, (i, start)))
            else:
                for lane in range(columns - start):
                    block[i, lane] = values[i, start + lane]
            total += load(block, (i, 0))
            positive += lanes.where_less(0, load(block, (i, 0)), 1, 0)
        mean = total / count
        for i in range(count):
            squares += (load(block, (i, 0)) - mean) * (load(block, (i, 0)) - mean)
        for k in range(len(network) if lanes.total(squares) != 0 else 0):
            low, high = network[k, 0], network[k, 1]
            first, second = load(block, (low, 0)), load(block, (high, 0))
            store(block, (low, 0), lanes.lesser(first, second))
            store(block, (high, 0), lanes.greater(first, second))
        store(result, (0, start), mean)
        store(result, (1, start), lanes.sqrt(squares / count))
        # Adding zero times the mean makes a column with a NaN all NaN.
        store(result, (2, start), positive / count + 0 * mean)
        for k in range(ranks.size):
            store(result, (3 + k, start), load(block, (ranks[k], 0)) + 0 * mean)
