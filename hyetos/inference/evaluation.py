"""A PyMC model's densities and draws at given values of its variables, and where two models differ."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

INTERPRETED = "FAST_COMPILE"  # array operations in NumPy: a compiler would take longer than they do
_PROBES = 3

type Evaluator = Callable[[Mapping[str, Any]], list[np.ndarray]]


@contextmanager
def outside_models() -> Iterator[None]:
    """Or a `with pm.Model()` would become part of the model that the caller has open."""
    opened = []
    while (model := pm.Model.get_context(error_if_none=False)) is not None:
        opened.append(model)
        model.__exit__(None, None, None)
    try:
        yield
    finally:
        for model in reversed(opened):
            model.__enter__()


def evaluator(outputs: Sequence[Any], inputs: Mapping[str, Any], seed: int = 0, mode: Any = INTERPRETED) -> Evaluator:
    """The outputs as a function of the inputs' values by name. Only those that they depend on need be given."""
    reached = set(ancestors(outputs, blockers=inputs.values()))
    needed = {name: variable for name, variable in inputs.items() if variable in reached}
    options = {"mode": mode, "random_seed": seed, "allow_input_downcast": True, "on_unused_input": "ignore"}
    function = compile_graph(list(needed.values()), list(outputs), **options)
    return lambda values: function(*(values[name] for name in needed))


def with_inputs(outputs: Sequence[Any], variables: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
    """The outputs with plain inputs in the place of the model's `variables`, and those inputs by name."""
    inputs = {variable: variable.type() for variable in variables}
    return graph_replace(list(outputs), inputs, strict=False), {old.name: new for old, new in inputs.items()}


class Densities:
    """The log density of each variable and potential of a model, in terms of untransformed `inputs`."""

    def __init__(self, model: Any) -> None:
        free = {rv: rv.type() for rv in model.free_RVs}
        values = free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        found = conditional_logp(values)
        potentials = replace_rvs_by_values(model.potentials, rvs_to_values=values)
        self.inputs = {rv.name: value for rv, value in free.items()}
        self.terms = {rv.name: found[value] for rv, value in values.items()}
        self.terms |= {old.name: new for old, new in zip(model.potentials, potentials, strict=True)}

    def parents(self, term: str) -> set[str]:
        """The free variables that the term depends on, itself among them."""
        reached = set(ancestors([self.terms[term]]))
        return {name for name, value in self.inputs.items() if value in reached}

    def evaluator(self, terms: Sequence[str]) -> Evaluator:
        return evaluator([self.terms[name].sum() for name in terms], self.inputs)


def scattered_states(model: Any, count: int) -> list[dict[str, np.ndarray]]:
    """Untransformed values of the free variables, scattered about the model's starting point."""
    start, rng = model.initial_point(0), np.random.default_rng(0)
    natural = evaluator(model.replace_rvs_by_values(model.free_RVs), {value.name: value for value in model.value_vars})
    points = (
        {name: x + 0.5 * rng.standard_normal(x.shape) if x.dtype.kind == "f" else x for name, x in start.items()}
        for _ in range(count)
    )
    return [dict(zip((rv.name for rv in model.free_RVs), natural(point), strict=True)) for point in points]


def first_difference(
    own: Any, other: Any, moved: Collection[str] | None = None, terms: Collection[str] | None = None
) -> str | None:
    """The name of a term in which `other` departs from `own`, if there is one.

    Only the `terms` count or, by default, those that depend on the `moved` variables, which default to all of `own`.
    A term differs if one model lacks it, if it takes a variable that `own` lacks, or if its values differ.
    """
    first, second = Densities(own), Densities(other)
    for name, value in first.inputs.items():
        if name not in second.inputs or second.inputs[name].ndim != value.ndim:
            return name
    wanted = set(first.inputs if moved is None else moved)
    if terms is None:
        terms = dict.fromkeys(name for one in (second, first) for name in one.terms if one.parents(name) & wanted)
    for name in terms:
        if name not in first.terms or name not in second.terms or not second.parents(name) <= first.inputs.keys():
            return name
    states = scattered_states(own, _PROBES)
    for name in terms:
        try:
            with np.errstate(all="ignore"):
                values = [list(map(one.evaluator([name]), states)) for one in (first, second)]
        except (TypeError, ValueError, IndexError, AssertionError):  # such as for another number of gauges
            return name
        if not np.allclose(values[0], values[1], rtol=1e-9, atol=1e-9, equal_nan=True):
            return name
    return None


def with_priors(model: Any, priors: Mapping[str, Any]) -> Any:
    """A copy of the model in which the named free variables have the given `Prior`s."""
    from pymc.model.fgraph import fgraph_from_model, model_free_rv, model_from_fgraph
    from pymc.pytensorf import toposort_replace

    graph, copies = fgraph_from_model(model)
    shapes, pairs = evaluator([model[name].shape for name in priors], {})({}), []
    for (name, prior), shape in zip(priors.items(), shapes, strict=True):
        with pm.Model(model=None) as scratch:
            rv = prior.declare(name, shape=tuple(shape.tolist()))
        old = copies[model[name]]
        new = model_free_rv(rv, scratch.rvs_to_values[rv], scratch.rvs_to_transforms[rv], name, *old.owner.op.dims)
        pairs.append((old, new))
    toposort_replace(graph, pairs)
    return model_from_fgraph(graph, mutate_fgraph=True)
