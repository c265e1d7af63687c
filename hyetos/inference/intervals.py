"""Probabilities of rounded readings, which put every model's likelihood on one scale."""

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.special import log_ndtr


def normal_interval_logp(lower: np.ndarray, upper: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """log P(lower < Z < upper) for a normal Z, accurate far into both tails."""
    low, high = (lower - mean) / sd, (upper - mean) / sd
    flip = low > 0
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    log_high = log_ndtr(high)
    return log_high + np.log(-np.expm1(np.minimum(log_ndtr(low) - log_high, -1e-300)))


def leave_one_out(covariance: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and sd of each entry of a zero-mean normal vector, given all the others."""
    inverse_factor, _ = lapack.dtrtri(cholesky(covariance, lower=True, check_finite=False), lower=True)
    precision = np.einsum("ij,ij->j", inverse_factor, inverse_factor)
    return residual - inverse_factor.T @ (inverse_factor @ residual) / precision, precision**-0.5
