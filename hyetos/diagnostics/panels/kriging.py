"""The figure of `KrigingBlend`: the posterior of its variogram, and its slopes."""

import numpy as np

from hyetos.data.scene import wettest_step
from hyetos.diagnostics.figure import PALETTE, Figure, notice, plain
from hyetos.fitting.fit import Fit
from hyetos.inference.sampling import flat_draws
from hyetos.models.kriging.design import Design
from hyetos.models.kriging.model import KrigingBlend
from hyetos.spatial.covariance import correlation, network_scales
from hyetos.spatial.variogram import empirical_variogram


def panel(fit: Fit) -> Figure:
    estimate, model = fit.estimate_at(wettest_step(fit.scene)), fit.model
    if estimate.dry:
        return notice("KrigingBlend: the step is dry, so nothing was fitted")
    assert isinstance(model, KrigingBlend)
    data, draws = Design(model, estimate.seen), flat_draws(estimate.groups["posterior"])
    figure = Figure(figsize=(11, 4), layout="constrained")
    variogram, slopes = figure.subplots(1, 2)

    xy = data.gauges.sites.xy
    lags = np.linspace(0, network_scales(xy)[1] / 2, 100)
    shape = 1 - correlation(lags[:, None], draws["range_km"], model.covariance) + draws.get("nugget", 0)
    low, median, high = np.quantile(draws["sill"] * shape, [0.05, 0.5, 0.95], axis=1)
    variogram.fill_between(lags, low, high, color=PALETTE[0], alpha=0.2, label="90% interval")
    variogram.plot(lags, median, color=PALETTE[0], label="Posterior median")
    found = empirical_variogram(xy, data.values - data.at_gauges @ draws["beta"].mean(axis=0))
    variogram.plot(found.lag_km, found.semivariance, "o", color="black", label="Residuals")
    variogram.set(
        title=f"Variogram ({model.transform} scale)", xlabel="Lag (km)", ylabel="Semivariance", ylim=(0, None)
    )
    variogram.legend(frameon=False)

    low, median, high = np.quantile(draws["beta"], [0.05, 0.5, 0.95], axis=0)
    slopes.errorbar(median, range(median.size), xerr=[median - low, high - median], fmt="o", color=PALETTE[0])
    slopes.axvline(0, color="0.6", linewidth=0.7)
    slopes.set_yticks(range(median.size), [plain(term) for term in data.terms])
    slopes.set(title="Coefficients, with 90% intervals", ylim=(median.size - 0.5, -0.5))
    return figure
