"""The latent-probit (Albert and Chib 1993) and conjugate updates that cost one pass over the readings."""

import numpy as np
from numba import njit

from hyetos.models.satellites.sampler.readings import GAIN, LEVEL, NOISE, OFFSET, SLOPE, Readings, sensor_table


@njit(cache=True, nogil=True, error_model="numpy")
def draw_latents(readings: Readings, table: np.ndarray, link: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The probit latent of each reading. `link` is μ_π + β y at the sites.

    A plain normal mostly falls on the right side of zero. Where it does not, the draw is repeated or, in the tail,
    comes from the exponential envelope of Robert (1995).
    """
    site, sensor, wet = readings.site, readings.sensor, readings.wet
    latent = rng.standard_normal(site.size)
    for j in range(site.size):
        side = 2.0 * wet[j] - 1
        mean = side * (table[sensor[j], OFFSET] + table[sensor[j], GAIN] * link[site[j]])
        value = mean + latent[j]
        while value <= 0:
            if mean > 0:
                value = mean + rng.standard_normal()
            else:
                rate = (np.sqrt(mean * mean + 4) - mean) / 2
                value = rng.standard_exponential() / rate
                if 2 * rng.standard_exponential() < (value - mean - rate) ** 2:
                    value = 0.0
        latent[j] = side * value
    return latent


@njit(cache=True, nogil=True, error_model="numpy")
def _draw_line(
    sums: np.ndarray, noise: float, mean: np.ndarray, sd: np.ndarray, line: np.ndarray, rng: np.random.Generator
) -> None:
    """Intercept and slope with the prior `mean` and `sd`, from the sums of 1, x, x², r and xr."""
    first = np.sqrt(sums[0] / noise + sd[0] ** -2)
    cross = sums[1] / noise / first
    second = np.sqrt(sums[2] / noise + sd[1] ** -2 - cross**2)
    upper = (sums[3] / noise + mean[0] / sd[0] ** 2) / first
    lower = (sums[4] / noise + mean[1] / sd[1] ** 2 - cross * upper) / second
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
    bias_mean: np.ndarray,
    bias_sd: np.ndarray,
    noise_prior: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the probit latents, which are returned, and then `bias` and `noise` in place."""
    site, sensor, _, log_amount, _, wet_ones = readings
    table = sensor_table(bias, noise)
    latent = draw_latents(readings, table, link, rng)
    amounts, occurrences = np.zeros((len(table), 5)), np.zeros((len(table), 5))
    for k in range(site.size):
        if sensor[k]:
            _add(occurrences, sensor[k], link[site[k]], latent[k])
    for j in wet_ones:
        _add(amounts, sensor[j], values[site[j]], log_amount[j])
    for row in range(len(bias)):
        for start in range(0, bias.shape[1], 2):
            sums, variance = (occurrences[row + 1], 1.0) if start else (amounts[row + 1], table[row + 1, NOISE])
            _draw_line(sums, variance, bias_mean[row, start:], bias_sd[row, start:], bias[row, start:], rng)
    table, posterior = sensor_table(bias, noise), noise_prior.copy()
    for j in wet_ones:
        error = log_amount[j] - table[sensor[j], LEVEL] - table[sensor[j], SLOPE] * values[site[j]]
        source = min(sensor[j], noise.size - 1)
        posterior[source, 0] += 0.5
        posterior[source, 1] += error * error / 2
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
    site, sensor, _, log_amount, _, wet_ones = readings
    precision, pull = np.zeros(mean.size), np.zeros(mean.size)
    response, weights = np.zeros(mean.size), np.full(mean.size, 1e-12)
    for k in range(site.size):
        gain = table[sensor[k], GAIN]
        weights[site[k]] += gain * gain
        response[site[k]] += gain * (latent[k] - table[sensor[k], OFFSET])
    for j in wet_ones:
        weight = table[sensor[j], SLOPE] / table[sensor[j], NOISE]
        precision[site[j]] += weight * table[sensor[j], SLOPE]
        pull[site[j]] += weight * (log_amount[j] - table[sensor[j], LEVEL])
    values = rng.standard_normal(mean.size)
    for i in range(mean.size):
        total = precision[i] + 1 / variance[i] + coupling**2 * weights[i]
        force = pull[i] + mean[i] / variance[i] + coupling * (response[i] - weights[i] * occurrence[i])
        values[i] = (force + np.sqrt(total) * values[i]) / total
        response[i] /= weights[i]
    return values, response, weights
