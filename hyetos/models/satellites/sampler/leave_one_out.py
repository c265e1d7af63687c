"""What all the other readings say of y at a reading's site, with the field at the knots integrated out."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hyetos.models.satellites.sampler.conjugate import draw_latents, update_values
from hyetos.models.satellites.sampler.kernel import HurdleKernel, Parameters

_LOCAL_SWEEPS = 8


def without_each(
    kernel: HurdleKernel, draw: Parameters, values: np.ndarray | None, chosen: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each chosen reading, the mean and variance of y there given all the others, and μ_π there.

    Given the probit latents everything is normal. A trace does not hold them, so they are drawn again from y, the
    `values`. A fit of file format 1 lacks those too.
    """
    readings, table, at = kernel.readings, draw.table, kernel.field.at(draw.range_index)
    basis, variance = at.errors.basis.astype(float), draw.sill * at.correction
    amount, occurrence = draw.amount(*kernel.places), draw.occurrence(*kernel.places)
    if values is None:
        values = mean = amount + basis @ draw.field
        for _ in range(_LOCAL_SWEEPS):
            latent = draw_latents(readings, table, occurrence + draw.coupling * values, rng)
            values = update_values(readings, latent, table, mean, variance, occurrence, draw.coupling, rng)[0]
    latent = draw_latents(readings, table, occurrence + draw.coupling * values, rng)

    # Each reading's evidence on y − μ_y, as a precision and a precision-weighted value.
    site, (level, slope, offset, gain, noise) = readings.site, table[readings.sensor].T
    weight, steepness = readings.wet * slope / noise, gain * draw.coupling
    precision = weight * slope + steepness**2
    pull = weight * (readings.log_amount - level) + steepness * (latent - offset - gain * occurrence[site])
    pull -= precision * amount[site]
    site_precision, site_pull = np.bincount(site, precision), np.bincount(site, pull)
    on_field = np.array([site_precision, site_pull]) / (1 + variance * site_precision)

    factor = cholesky(np.eye(basis.shape[1]) / draw.sill + (basis.T * on_field[0]) @ basis, lower=True)
    here = site[chosen]
    whitened = solve_triangular(factor, np.vstack([on_field[1] @ basis, basis[here]]).T, lower=True)
    field_mean, field_variance = whitened[:, 0] @ whitened[:, 1:], (whitened[:, 1:] ** 2).sum(axis=0)
    # Take out the whole site, and then put back its other readings.
    kept = 1 - field_variance * on_field[0, here]
    outer_mean = (field_mean - field_variance * on_field[1, here]) / kept
    outer_variance = field_variance / kept + variance[here]
    spread = 1 / (1 / outer_variance + site_precision[here] - precision[chosen])
    centre = spread * (outer_mean / outer_variance + site_pull[here] - pull[chosen])
    return amount[here] + centre, spread, occurrence[here]
