"""Compiled building blocks for many small kriging systems."""

import numpy as np
from numba import njit


@njit(cache=True, inline="always", fastmath=True, error_model="numpy")
def decay(t: float, linear: float, quadratic: float, broad: float = 0.0) -> float:
    """`covariance.shape` to 1e-12, in a form that vectorises, which libm's exp does not."""
    t = min(t, 240.0)
    x = t * (-1 / 256)
    e = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
    e = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * e))))
    for _ in range(5):
        e *= e
    eighth = e
    for _ in range(3):
        e *= e
    return (1 - broad) * e * (1 + t * (linear + t * quadratic)) + broad * eighth


@njit(cache=True, fastmath=True, error_model="numpy")
def factorise(correlations: np.ndarray, noise: np.ndarray, factor: np.ndarray) -> None:
    """Lower Cholesky factor of the correlations plus diagonal noise, written into `factor`."""
    # By columns, since the rows of one do not wait for each other.
    for j in range(noise.size):
        inverse = 1.0
        for i in range(j, noise.size):
            total = correlations[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total * inverse
            if i == j:
                factor[j, j] = np.sqrt(max(total + noise[j], 1e-12))
                inverse = 1 / factor[j, j]


@njit(cache=True, fastmath=True, error_model="numpy")
def solve_factored(factor: np.ndarray, values: np.ndarray) -> None:
    """Overwrite `values` with (L Lᵀ)⁻¹ values."""
    for i in range(values.size):
        total = values[i]
        for k in range(i):
            total -= factor[i, k] * values[k]
        values[i] = total / factor[i, i]
    for i in range(values.size - 1, -1, -1):
        values[i] /= factor[i, i]
        for k in range(i):
            values[k] -= factor[i, k] * values[i]
