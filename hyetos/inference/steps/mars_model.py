"""A MARS surface for any PyMC model, with its reversible-jump step method."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import ancestors, clone_replace
from scipy.special import softmax

from hyetos.errors import InputError
from hyetos.inference.distributions.mars import MarsPrior, Predictors, Spline, spline_dims
from hyetos.inference.distributions.standardised import Standardised
from hyetos.inference.priors import Prior
from hyetos.inference.sampling import Kernel, State, Stats
from hyetos.inference.steps.kernel_step import KernelStep
from hyetos.inference.steps.reversible_jump import KNOWN_VARIANCE, MOVES, Errors, Jumper

_MOVES_PER_STEP = 10


def declare_surface(
    name: str, ladder: Predictors, scaled: np.ndarray, max_terms: int, priors: Mapping[str, Prior], variance: Any
) -> Any:
    """Add a surface's variables to the current model, and return its values at the `scaled` predictors.

    `priors` has those of its intercept, count and scale. Idle terms keep their prior and are masked out, so the
    dimension of the model never changes.
    """
    dims, (variables, knots) = spline_dims(name), ladder.ladder.shape
    intercept = priors[f"{name}_intercept"].declare(f"{name}_intercept")
    if not max_terms:
        return intercept * np.ones(scaled.shape[1])
    pm.modelcontext(None).add_coords({f"{name}_term": range(max_terms), "hinge": range(2)})

    def uniform(part: str, lower: int, upper: int) -> Any:
        """Clipped, since Metropolis also tries values that the prior rules out, and they serve as indices."""
        return pt.clip(pm.DiscreteUniform(f"{name}_{part}", lower, upper, dims=dims[f"{name}_{part}"]), lower, upper)

    count = pm.Categorical(f"{name}_count", _count_probabilities(priors[f"{name}_count"], max_terms))
    active = pm.Deterministic(f"{name}_active", (pt.arange(max_terms) < count).astype("int8"), dims=f"{name}_term")
    order, sign = uniform("order", 1, 2), uniform("sign", 0, 1)
    variable, knot = uniform("variable", 0, variables - 1), uniform("knot", 0, knots - 1)
    sd = pt.sqrt(variance * priors[f"{name}_scale"].declare(f"{name}_scale"))
    coefficient = pm.Normal(f"{name}_coefficient", 0, sd, dims=f"{name}_term", transform=Standardised())
    distance = pt.constant(scaled)[variable] - pt.constant(ladder.knots)[variable, knot][..., None]
    hinges = pt.maximum((2 * sign - 1)[..., None] * distance, 0)
    return intercept + (active * coefficient) @ (hinges[:, 0] * pt.switch(pt.eq(order, 2)[:, None], hinges[:, 1], 1))


def _count_probabilities(prior: Prior, max_terms: int) -> np.ndarray:
    log_weights = pm.logp(prior.dist(), np.arange(max_terms + 1)).eval(mode="FAST_COMPILE")
    if not np.isfinite(log_weights.max()):
        raise InputError(f"{prior} cannot be the prior of a number of terms from 0 to {max_terms}. Try a Poisson.")
    return softmax(log_weights)


class Mars:
    """A regression surface whose number of terms is unknown, declared in the current PyMC model.

    Parameters
    ----------
    name
        That of the surface, with which the names of its variables begin.
    predictors
        (places, variables). Each is scaled to 0 to 1, and the surface is held level beyond.
    max_terms, mean_terms
        The number of terms is Poisson(`mean_terms`), up to `max_terms`.
    variance
        The shape and scale of the inverse-gamma prior of `variance`, or None if it is 1, as for a probit latent.

    Examples
    --------
    >>> import pymc as pm
    >>> x = np.linspace(0, 1, 40)[:, None]
    >>> y = np.abs(x[:, 0] - 0.5) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> with pm.Model():
    ...     f = hy.inference.Mars("f", x)
    ...     readings = pm.Normal("y", f.surface, f.variance**0.5, observed=y)
    ...     idata = pm.sample(100, tune=100, chains=1, step=f.step(y), progressbar=False)
    >>> f.predict(idata, x[:5]).shape
    (1, 100, 5)
    """

    _name: str
    _model: Any
    _ladder: Predictors
    _jumper: Jumper
    _variables: list[Any]

    def __init__(
        self,
        name: str,
        predictors: Any,
        *,
        max_terms: int = 30,
        mean_terms: float = 4.0,
        variance: tuple[float, float] | None = (2.0, 1.0),
    ) -> None:
        if not isinstance(max_terms, Integral) or max_terms < 1:
            raise InputError(f"max_terms must be a whole number of at least 1, not {max_terms!r}.")
        if not _positive(mean_terms):
            raise InputError(f"mean_terms must be a positive number, not {mean_terms!r}.")
        if variance is not None and not (np.shape(variance) == (2,) and all(map(_positive, variance))):
            raise InputError(f"variance must be a positive shape and scale, or None, not {variance!r}.")
        self._name, self._model, values = name, pm.modelcontext(None), _table(predictors)
        self._ladder, prior = Predictors.of(values), MarsPrior(max_terms=max_terms, mean_terms=mean_terms)
        shape_and_scale = KNOWN_VARIANCE if variance is None else (variance[0], variance[1])
        self._jumper = Jumper(self._ladder.scaled(values), self._ladder.knots, prior, shape_and_scale, _MOVES_PER_STEP)
        earlier = len(self._model.free_RVs)
        self.variance = 1.0 if variance is None else pm.InverseGamma(f"{name}_variance", *variance)
        priors = {
            f"{name}_intercept": Prior("Normal", mu=0, sigma=pt.sqrt(self.variance * prior.intercept_variance)),
            f"{name}_count": Prior("Poisson", mu=mean_terms),
            f"{name}_scale": Prior("InverseGamma", alpha=prior.scale[0], beta=prior.scale[1]),
        }
        self.surface = declare_surface(name, self._ladder, self._jumper.scaled, max_terms, priors, self.variance)
        self._variables, self._name = self._model.free_RVs[earlier:], self._model.name_for(name)

    def step(self, response: Any, weights: Any = 1.0) -> KernelStep:
        """The step method, for a model in which response ~ Normal(surface, √(variance / weights)).

        Both may be expressions in the model's other variables. `surface` and `variance` must enter the model through
        this normal only, since the step sees nothing else.
        """
        given = [pt.as_tensor(value).astype(float) for value in (response, weights)]
        if set(ancestors(given)) & set(self._variables):
            raise InputError(f"The response and weights of {self._name!r} must not depend on its own variables.")
        inputs = {rv: rv.type() for rv in self._model.free_RVs}
        outputs = clone_replace(given, inputs)
        evaluate = pytensor.function(list(inputs.values()), outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        kernel = _SurfaceKernel(self._name, self._jumper, evaluate, [rv.name for rv in inputs])
        return KernelStep(self._variables, kernel, model=self._model)

    def predict(self, idata: Any, predictors: Any) -> np.ndarray:
        """The surface at new predictors, as (chain, draw, places). The trace may have been saved and loaded."""
        values, posterior = _table(predictors), idata["posterior"]
        if values.shape[1] != len(self._ladder.ladder):
            raise InputError(f"{self._name!r} has {len(self._ladder.ladder)} predictors, not {values.shape[1]}.")
        scaled, shape = self._ladder.scaled(values), (posterior.sizes["chain"], posterior.sizes["draw"])
        trace = {rv.name: posterior[rv.name].values for rv in self._variables}
        splines = (Spline.from_state(self._name, {k: v[at] for k, v in trace.items()}) for at in np.ndindex(shape))
        return np.reshape([spline(scaled, self._jumper.knots) for spline in splines], (*shape, len(values)))


class _SurfaceKernel(Kernel):
    def __init__(self, name: str, jumper: Jumper, evaluate: Any, inputs: list[str]) -> None:
        self._name, self._jumper, self._evaluate, self._inputs = name, jumper, evaluate, inputs
        self.stat_names = tuple(f"{name}_{move}_rate" for move in MOVES)  # type: ignore[misc]

    def start(self, rng: np.random.Generator) -> State:
        return {}

    def sweep(self, state: Mapping[str, Any], rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        places = self._jumper.scaled.shape[1]
        response, weights = self._evaluate(*(state[name] for name in self._inputs))
        if response.shape != (places,) or weights.shape not in ((), (places,)):
            raise InputError(f"The response and weights of {self._name!r} need one value for each of {places} places.")
        if not (np.isfinite(response + weights).all() and (weights > 0).all()):
            raise InputError(f"The response of {self._name!r} must be finite, and its weights positive.")
        errors = Errors.independent(weights * np.ones(places))
        jump = self._jumper(Spline.from_state(self._name, state), response, errors, rng)
        moved = jump.spline.to_state(self._name) | {f"{self._name}_variance": jump.variance}
        return moved, dict(zip(self.stat_names, jump.acceptance, strict=True))


def _positive(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < np.inf


def _table(predictors: Any) -> np.ndarray:
    values = np.asarray(predictors, float)
    if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
        raise InputError("The predictors must be a (places, variables) array of finite numbers. Drop or fill any gaps.")
    return values.reshape(len(values), -1)
