"""Predictions, likelihoods and replicates that follow from nothing but a model's declaration."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from scipy.spatial import KDTree
from scipy.special import logsumexp

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.gaps import check_gauge_count
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.evaluation import INTERPRETED, Densities, evaluator, with_inputs
from hyetos.inference.intervals import leave_one_out
from hyetos.inference.links import HeldOutNormal, Link
from hyetos.inference.sampling import Groups, State, spread_indices, states_of

if TYPE_CHECKING:
    from hyetos.fitting.contracts import BayesianModel

_ADDED, _ADDED_AT_GAUGES = "added_trend", "added_trend_at_gauges"
_SUMMARY_VALUES, _SUMMARY_DRAWS = 2**24, (100, 2000)
_FIELD_DRAWS = 300  # of a spatial field, which costs more
_TILE = 250  # places at once, where a variable has a places × places covariance
_WORTH_COMPILING = 2**23  # values


def added_trend(data: Places) -> tuple[Any, Any]:
    """Zeros in a built-in model's trend, at the places and at the gauges, which a subclass replaces with `pm.do`."""
    here = pm.Data(_ADDED, np.zeros(len(data)))
    return here, here if data.precip is not None else pm.Data(_ADDED_AT_GAUGES, np.zeros(len(data.gauges)))


@dataclass(frozen=True)
class FromDeclaration:
    """Stands in for a model's own `predict_sites`, `log_likelihood` and `replicate`."""

    model: "BayesianModel"

    def usable_gauges(self, scene: Scene) -> Scene:
        probe = replace(Places.of_gauges(scene), fill_gaps=True)
        self.model.declared(probe)
        if (known := Places.of_gauges(scene).known(probe.layers_read)).all():
            return scene
        layers = " or ".join(sorted(probe.layers_read))
        message = f"{type(self.model).__name__} leaves out {(~known).sum()} gauges that lie in a gap of {layers}."
        warnings.warn(message, DataWarning, stacklevel=2)
        scene = scene.take_stations(np.flatnonzero(np.isfinite(scene.readings[0]))[known])
        check_gauge_count(self.model, scene)
        return scene

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        """Declare the model on the sites, and draw `precip` given the posterior. NaN in a gap of a layer it reads."""
        fitted, states = self.model.declaration(scene), states_of(groups["posterior"])
        # The variables whose shape follows the number of places are drawn anew. Any count but the gauges' shows them.
        count = 3 if len(Places.of_gauges(scene)) == 2 else 2
        probe = replace(Places.of_sites(scene, sites[np.arange(count) % len(sites)], request.step), fill_gaps=True)
        probed = self.model.declared(probe)
        shapes = evaluator([rv.shape for rv in probed.free_RVs], {})({})
        shared = {
            rv.name
            for rv, shape in zip(probed.free_RVs, shapes, strict=True)
            if rv.name in states[0] and np.shape(states[0][rv.name]) == tuple(shape)
        }
        fields = [rv.owner.op for rv in probed.free_RVs if rv.name not in shared and rv.owner.op.ndim_supp]
        dense = any(2 in (op.ndims_params or ()) for op in fields)
        if _ADDED_AT_GAUGES in probed.named_vars:
            added = evaluator(*with_inputs([fitted[_ADDED] + 0], fitted.free_RVs))
            states = [state | {_ADDED_AT_GAUGES: added(state)[0]} for state in states]
            shared.add(_ADDED_AT_GAUGES)
        known = np.flatnonzero(Places.of_sites(scene, sites, request.step).known(probe.layers_read))
        draws = _FIELD_DRAWS if fields and known.size > _TILE else _SUMMARY_VALUES // max(known.size, 1)
        draws = int(np.clip(draws, *_SUMMARY_DRAWS))
        picks = np.concatenate([spread_indices(len(states), n) for n in (draws, request.members)])
        parts = []
        for index in _tiles(sites.xy, known) if dense and known.size else [known]:
            data = Places.of_sites(scene, sites if index.size == len(sites) else sites[index], request.step)
            rain = self._draw(data, shared, [states[pick] for pick in picks], request.rng)
            summary = Prediction.from_draws(rain[:draws], request.levels)
            parts.append((index, replace(summary, members=rain[draws:] if request.members else None)))
        return Prediction.assemble(parts, len(sites))

    def _draw(self, data: Places, shared: set[str], states: list[State], rng: np.random.Generator) -> np.ndarray:
        rain = np.empty((len(states), len(data)), np.float32)
        if not len(data):
            return rain
        declared = self.model.declared(data)
        precip = declared["precip"]
        if precip.ndim == 0 and precip in declared.free_RVs:
            precip = change_dist_size(precip, (len(data),))
        mode = None if rain.size > _WORTH_COMPILING else INTERPRETED
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            outputs, inputs = with_inputs([precip], [declared[name] for name in sorted(shared)])
            draw = evaluator(outputs, inputs, int(rng.integers(2**31)), mode)
            for row, state in zip(rain, states, strict=True):
                (values,) = draw(state)
                if values.shape != row.shape:
                    raise InputError(
                        f"{type(self.model).__name__} declares precip with the shape {values.shape} for "
                        f"{row.size} places. Build it from data.layer, data.xy and len(data), not from data.gauges."
                    )
                row[:] = values
        rain[rain < data.wet_threshold] = 0
        return rain

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        """NaN if the readings depend on each other, given a draw, in a way that is not Gaussian."""
        steps = [scene.step(step).observations().interval() for step in range(scene.step_count)]
        lower, upper = np.concatenate(steps, axis=1)
        fitted, posterior = self.model.declaration(scene), groups["posterior"]
        if (normal := self._held_out(fitted, scene, groups)) is not None:
            return normal.log_probability(lower, upper)
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], lower.size)
        if fitted["precip"].owner.op.ndim_supp:
            return np.full(shape, np.nan)
        (precip,), inputs = with_inputs([fitted["precip"]], fitted.free_RVs)
        # Quadrature keeps its precision in the upper tail, where a difference of two logcdfs does not.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        amounts = (lower + upper) / 2 + nodes[:, None] * (upper - lower) / 2
        try:
            dry = pm.logcdf(precip, upper)
        except NotImplementedError:
            dry = pm.logp(precip, np.zeros(lower.size))
        evaluate = evaluator([dry, *(pm.logp(precip, row) for row in amounts)], inputs)
        with np.errstate(all="ignore"):
            values = np.array([evaluate(state) for state in states_of(posterior)])
            wet = logsumexp(values[:, 1:], axis=1, b=weights[:, None] * (upper - lower) / 2)
        return np.minimum(np.where(lower > 0, wet, values[:, 0]), 0).reshape(shape)

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        fitted, posterior = self.model.declaration(scene), groups["posterior"]
        if (normal := self._held_out(fitted, scene, groups)) is not None:
            return normal.replicate(rng)
        kept = [rv for rv in fitted.free_RVs if rv.name in posterior]
        draw = evaluator(*with_inputs([fitted["precip"]], kept), int(rng.integers(2**31)))
        rain = np.array([draw(state)[0] for state in states_of(posterior)])
        return rain.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)

    def _held_out(self, fitted: Any, scene: Scene, groups: Groups) -> HeldOutNormal | None:
        """For readings that are jointly normal on some scale."""
        node, posterior, data = fitted["precip"].owner, groups["posterior"], Places.of_gauges(scene)
        layout = getattr(node.op, "layout", None)
        if layout is None and not isinstance(node.op, pm.MvNormal.rv_type):
            return None

        def in_mm(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
            shift, sd = leave_one_out(covariance, data.precip - mean)
            return np.array([mean + shift, sd])

        parameters = evaluator(*with_inputs([p + 0 for p in node.op.dist_params(node)], fitted.free_RVs))
        rows = [(layout.held_out if layout else in_mm)(*parameters(state)) for state in states_of(posterior)]
        moments = np.full((2, posterior.sizes["chain"], posterior.sizes["draw"], len(data)), np.nan)
        moments[..., self.model.declared_readings(scene)] = np.stack(rows, 1).reshape(*moments.shape[:3], -1)
        return HeldOutNormal(layout.link if layout else Link("identity"), *moments)


def sample_prior(declared: Any, draws: int, seed: int) -> xr.DataTree:
    try:
        return pm.sample_prior_predictive(draws, declared, random_seed=seed, compile_kwargs={"mode": INTERPRETED})
    except NotImplementedError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"An improper prior has no draws ({reason}). Give that variable a proper one.") from None
    except ZeroDivisionError:  # such as an inverse gamma that stands in for 1/σ²
        raise InputError("A variance's prior is so wide that its draws overflow. Give it a narrower one.") from None


def prior_names(declared: Any) -> list[str]:
    """The free variables that depend on no other: those whose priors a sensitivity analysis should scale."""
    densities = Densities(declared)
    return [name for name in densities.inputs if densities.parents(name) <= {name}]


def log_prior(declared: Any, groups: Groups, names: list[str]) -> np.ndarray:
    """(name, chain, draw): each variable's log density given its parents, summed over its entries."""
    evaluate, posterior = Densities(declared).evaluator(names), groups["posterior"]
    values = np.array([evaluate(state) for state in states_of(posterior)])
    return values.T.reshape(len(names), posterior.sizes["chain"], posterior.sizes["draw"])


def _tiles(xy: np.ndarray, index: np.ndarray) -> Iterator[np.ndarray]:
    """Compact groups of the sites."""
    nodes = [KDTree(xy[index], leafsize=_TILE).tree]
    while nodes:
        node = nodes.pop()
        if isinstance(node, KDTree.leafnode):
            yield from np.array_split(index[np.sort(node.idx)], -(-len(node.idx) // _TILE))
        else:
            nodes += [node.less, node.greater]
