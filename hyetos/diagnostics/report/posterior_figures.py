"""Figures of one step's chains, and of its priors against its posterior."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hyetos.diagnostics.figure import PALETTE, Figure, plain
from hyetos.errors import InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.estimate import Estimate

_COLUMNS, _MOST_PANELS, _PRIOR_DRAWS = 4, 16, 1000


def scalars(draws: xr.Dataset) -> xr.Dataset:
    """A (chain, draw) variable for each entry that varies, labelled as in beta[radar]."""
    found = {}
    for name, values in draws.data_vars.items():
        values = values.transpose("chain", "draw", ...)
        labels = [values[dim].values for dim in values.dims[2:]]
        for index in np.ndindex(values.shape[2:]):
            if np.ptp(series := values.values[(..., *index)].astype(float)) > 0:
                place = ", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True))
                found[f"{name}[{place}]" if place else name] = (("chain", "draw"), series)
    return xr.Dataset(found, {dim: draws[dim].values for dim in ("chain", "draw")})


def chain_figures(draws: xr.Dataset) -> list[Figure]:
    """ArviZ's trace plot and, for several chains, its rank plot."""
    import arviz as az
    import matplotlib.pyplot as plt

    shown: dict[str, Any] = {}
    for name, values in draws.data_vars.items():
        shown |= {f"log {_title(name)}": np.log(values)} if _skewed(values.values) else {_title(name): values}
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(shown)})
    size = (12.5, 2.3 * -(-len(draws) // _COLUMNS))
    plots = [az.plot_trace, partial(az.plot_rank, thin=True)] if draws.sizes["chain"] > 1 else [az.plot_trace]
    figures = []
    style = plt.rc_context({"axes.prop_cycle": plt.cycler(color=PALETTE), "axes.titlesize": 10})
    with style, plt.ioff(), warnings.catch_warnings(action="ignore", category=FutureWarning):
        for plot in plots:
            options = {"figsize": size, "layout": "constrained"}
            figures.append(
                plot(tree, backend="matplotlib", col_wrap=_COLUMNS, figure_kwargs=options).viz["figure"].item()
            )
            plt.close(figures[-1])
    return figures


def _skewed(values: np.ndarray) -> bool:
    """Whether the values read better on a log scale."""
    return bool(values.min() > 0 and np.quantile(values, 0.99) > 5 * np.median(values))


def _title(name: Any) -> str:
    # A slash would make a DataTree take the name for a path.
    return plain(name).replace("/", "∕")


def prior_draws(estimate: Estimate) -> dict[str, np.ndarray]:
    """Draws of the declaration's small parameters, by the labels of `scalars`. A flat prior has none."""
    import pymc as pm

    assert isinstance(estimate.model, BayesianModel)
    try:
        declared = estimate.model.declaration(estimate.seen)
    except InputError:  # too many gauges for the exact density
        return {}
    posterior, found = estimate.groups["posterior"], {}
    monitored = estimate.model.monitored(posterior)
    for rv in (*declared.free_RVs, *declared.deterministics):
        if rv.name not in monitored or "station" in posterior[rv.name].dims or isinstance(rv.owner.op, pm.Flat.rv_type):
            continue
        if posterior[rv.name][0, 0].size <= _MOST_PANELS:
            like = posterior[rv.name].isel(chain=0, draw=0, drop=True)
            values = pm.draw(rv, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
            found[rv.name] = xr.DataArray(values[None], like.coords, ("chain", "draw", *like.dims))
    return {str(name): values.values.ravel() for name, values in scalars(xr.Dataset(found)).items()} if found else {}


def prior_figure(draws: xr.Dataset, priors: dict[str, np.ndarray]) -> Figure:
    from matplotlib.ticker import NullFormatter

    names = [name for name in priors if name in draws][: 2 * _MOST_PANELS]
    rows = max(-(-len(names) // _COLUMNS), 1)
    figure = Figure(figsize=(12.5, 0.4 + 1.7 * rows), layout="constrained")
    for number, name in enumerate(names, start=1):
        axes, both = figure.add_subplot(rows, _COLUMNS, number), (priors[name], draws[name].values.ravel())
        ends = np.array([np.quantile(values, [0.01, 0.99]) for values in both])
        low, high = ends.min(), ends.max()
        logarithmic = _skewed(np.concatenate(both))
        edges = (np.geomspace if logarithmic else np.linspace)(low, high, 41)
        prior, posterior = (np.histogram(values, edges)[0] / values.size for values in both)
        axes.stairs(prior, edges, fill=True, color="0.8", label="Prior")
        axes.stairs(posterior, edges, color=PALETTE[0], linewidth=1.6, label="Posterior")
        axes.set_title(plain(name), fontsize=10)
        axes.set(xscale="log" if logarithmic else "linear", yticks=[])
        axes.xaxis.set_minor_formatter(NullFormatter())
    if names:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure
