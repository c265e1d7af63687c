"""The latent-probit (Albert and Chib 1993) and conjugate updates that cost one pass over the readings."""

import numpy as np
from numba import njit

from hyetos.inference.hurdle.readings import GAIN, LEVEL, NOISE, OFFSET, SLOPE, Readings, sensor_table


@njit(cache=True, nogil=True, error_model="numpy")
def _positive_normal(mean: float, rng: np.random.Generator) -> float:
    """N(mean, 1) above zero; in the tail, by the exponential envelope of Robert (1995)."""
    if not mean < 0:
        value = 0.0
        while value <= 0:
            value = mean + rng.standard_normal()
        return value
    rate = (np.sqrt(mean * mean + 4) - mean) / 2
    while True:
        value = rng.standard_exponential() / rate
        if not 2 * rng.standard_exponential() < (value - mean - rate) ** 2:
            return value


@njit(cache=True, nogil=True)
def draw_latents(readings: Readings, table: np.ndarray, link: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The probit latent of each reading. `link` is μ_π + β y at the sites."""
    site, sensor, wet, _, _ = readings
    latent = np.empty(site.size)
    for j in range(site.size):
        side = 1.0 if wet[j] else -1.0
        mean = table[sensor[j], OFFSET] + table[sensor[j], GAIN] * link[site[j]]
        latent[j] = side * _positive_normal(side * mean, rng)
    return latent


@njit(cache=True, nogil=True, error_model="numpy")
def _draw_line(sums: np.ndarray, noise: float, sd: np.ndarray, line: np.ndarray, rng: np.random.Generator) -> None:
    """Intercept and slope around (0, 1), from the sums of 1, x, x², r and xr."""
    first = np.sqrt(sums[0] / noise + sd[0] ** -2)
    cross = sums[1] / noise / first
    second = np.sqrt(sums[2] / noise + sd[1] ** -2 - cross**2)
    upper = sums[3] / noise / first
    lower = (sums[4] / noise + sd[1] ** -2 - cross * upper) / second
    line[1] = (lower + rng.standard_normal()) / second
    line[0] = (upper + rng.standard_normal() - cross * line[1]) / first


@njit(cache=True, nogil=True, inline="always")
def _add(sums: np.ndarray, row: int, x: float, response: float) -> None:
    sums[row, 0] += 1
    sums[row, 1] += x
    sums[row, 2] += x * x
    sums[row, 3] += response
    sums[row, 4] += x * response


@njit(cache=True, nogil=True, error_model="numpy")
def update_sensors(
    readings: Readings,
    values: np.ndarray,
    link: np.ndarray,
    bias: np.ndarray,
    noise: np.ndarray,
    bias_sd: np.ndarray,
    noise_prior: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the probit latents, which are returned, and then `bias` and `noise` in place."""
    site, sensor, wet, log_amount, _ = readings
    table = sensor_table(bias, noise)
    latent = draw_latents(readings, table, link, rng)
    amounts, occurrences = np.zeros((len(table), 5)), np.zeros((len(table), 5))
    for j in range(site.size):
        _add(occurrences, sensor[j], link[site[j]], latent[j])
        if wet[j]:
            _add(amounts, sensor[j], values[site[j]], log_amount[j])
    for row in range(len(bias)):
        for start in range(0, bias.shape[1], 2):
            sums, variance = (occurrences[row + 1], 1.0) if start else (amounts[row + 1], table[row + 1, NOISE])
            _draw_line(sums, variance, bias_sd[row, start:], bias[row, start:], rng)
    table, posterior = sensor_table(bias, noise), noise_prior.copy()
    for j in range(site.size):
        if wet[j]:
            error = log_amount[j] - table[sensor[j], LEVEL] - table[sensor[j], SLOPE] * values[site[j]]
            posterior[sensor[j] % noise.size, 0] += 0.5
            posterior[sensor[j] % noise.size, 1] += error * error / 2
    for row in range(noise.size):
        noise[row] = posterior[row, 1] / rng.standard_gamma(posterior[row, 0])
    return latent


@njit(cache=True, nogil=True, error_model="numpy")
def update_values(
    readings: Readings,
    latent: np.ndarray,
    table: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    occurrence: np.ndarray,
    coupling: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw y at each site. Also returns what the latents say of μ_π + β y there, and with what weight."""
    _, sensor, wet, log_amount, starts = readings
    values, response, weights = np.empty(mean.size), np.empty(mean.size), np.empty(mean.size)
    for i in range(mean.size):
        precision = 1 / variance[i]
        pull, weight, total = mean[i] * precision, 1e-12, 0.0
        for j in range(starts[i], starts[i + 1]):
            row = sensor[j]
            weight += table[row, GAIN] ** 2
            total += table[row, GAIN] * (latent[j] - table[row, OFFSET])
            if wet[j]:
                precision += table[row, SLOPE] ** 2 / table[row, NOISE]
                pull += table[row, SLOPE] * (log_amount[j] - table[row, LEVEL]) / table[row, NOISE]
        precision += coupling**2 * weight
        pull += coupling * (total - weight * occurrence[i])
        values[i] = (pull + np.sqrt(precision) * rng.standard_normal()) / precision
        response[i], weights[i] = total / weight, weight
    return values, response, weights
