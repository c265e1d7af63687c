"""Priors as plain data, from which a model is printed, declared, sampled and saved."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hyetos.errors import InputError

# PyMC's names and arguments, in the order in which its operators hold them. A "+" marks one that must be positive.
FAMILIES = {
    "Beta": "+alpha +beta",
    "Cauchy": "alpha +beta",
    "DiscreteUniform": "lower upper",
    "Exponential": "+scale",
    "Flat": "",
    "Gamma": "+alpha +beta",
    "Gumbel": "mu +beta",
    "HalfCauchy": "+beta",
    "HalfFlat": "",
    "HalfNormal": "+sigma",
    "HalfStudentT": "+nu +sigma",
    "Interpolated": "x_points pdf_points",
    "InverseGamma": "+alpha +beta",
    "Kumaraswamy": "+a +b",
    "Laplace": "mu +b",
    "Logistic": "mu +s",
    "LogitNormal": "mu +sigma",
    "LogNormal": "mu +sigma",
    "Mixture": "w comp_dists",
    "MvNormal": "mu cov",
    "Normal": "mu +sigma",
    "Pareto": "+alpha +m",
    "PCDegreesOfFreedom": "+upper +alpha",
    "Poisson": "+mu",
    "SkewNormal": "mu +sigma alpha",
    "StudentT": "+nu mu +sigma",
    "Triangular": "lower c upper",
    "Uniform": "lower upper",
    "VonMises": "mu +kappa",
    "Wald": "+mu +lam alpha",
    "Weibull": "+alpha +beta",
}
_POSITIVE = "Exponential Gamma HalfCauchy HalfFlat HalfNormal HalfStudentT InverseGamma LogNormal Pareto Wald Weibull"
_SUPPORTS = {
    **dict.fromkeys([*_POSITIVE.split(), "Poisson"], (0.0, np.inf)),
    **dict.fromkeys(["Beta", "Kumaraswamy", "LogitNormal"], (0.0, 1.0)),
    "PCDegreesOfFreedom": (2.0, np.inf),
}
_BOUNDS = ("lower", "upper")


@dataclass(frozen=True)
class Quantity:
    """A named figure of the scene, on which a default prior depends: `(Quantity("the extent") / 3).log()`."""

    name: str
    factor: float = 1.0
    logged: bool = False

    def __rmul__(self, factor: float) -> Self:
        return replace(self, factor=self.factor * factor)

    def __truediv__(self, divisor: float) -> Self:
        return replace(self, factor=self.factor / divisor)

    def log(self) -> Self:
        return replace(self, logged=True)

    def at(self, figures: Mapping["Quantity", Any]) -> Any:
        if (plain := Quantity(self.name)) not in figures:
            return self
        value = self.factor * figures[plain]
        return np.log(value) if self.logged else value

    def __str__(self) -> str:
        text = self.name if self.factor == 1 else f"{self.factor:.3g} × {self.name}"
        return f"log({text})" if self.logged else text


class Prior:
    """A PyMC family with its arguments: numbers, arrays or `Quantity`s. `lower` and `upper` truncate any family."""

    def __init__(self, family: str, **arguments: Any) -> None:
        self.family, self.arguments = family, arguments

    def __getitem__(self, argument: str) -> Any:
        return self.arguments[argument]

    @property
    def _own(self) -> list[str]:
        return FAMILIES[self.family].replace("+", "").split()

    @property
    def truncation(self) -> dict[str, Any]:
        return {name: value for name, value in self.arguments.items() if name not in self._own}

    @property
    def kind(self) -> str:
        """Such as "LogNormal" or "Truncated LogNormal"."""
        return f"Truncated {self.family}" if self.truncation else self.family

    @property
    def is_scalar(self) -> bool:
        return all(np.ndim(value) == 0 for value in self.arguments.values())

    def at(self, figures: Mapping[Quantity, Any]) -> "Prior":
        """The prior with those of its quantities filled in that have a figure."""
        filled = {k: v.at(figures) if isinstance(v, Quantity) else v for k, v in self.arguments.items()}
        return Prior(self.family, **filled)

    def within_support_of(self, default: "Prior") -> "Prior":
        """Truncated to the values that the parameter can take, as the family of its `default` shows them."""
        if self.family == "Mixture":
            parts = [part.within_support_of(default) for part in self["comp_dists"]]
            return Prior(self.family, **self.arguments | {"comp_dists": parts})
        whole_line = (-np.inf, np.inf)
        low, high = _SUPPORTS.get(default.family, (0.0, np.inf) if default.family == "Uniform" else whole_line)
        own_low, own_high = _SUPPORTS.get(self.family, whole_line)
        if self.family == "Interpolated":
            own_low, own_high = min(self["x_points"]), max(self["x_points"])
        if self.family != "PCDegreesOfFreedom":
            own_low = max(own_low, np.min(self.arguments.get("lower", -np.inf)))
            own_high = min(own_high, np.max(self.arguments.get("upper", np.inf)))
        if own_low >= high or own_high <= low:
            raise InputError(f"{self} has no mass between {low:g} and {high:g}, where the parameter lies")
        if self.family == "Flat" and (low, high) != whole_line:
            return Prior("HalfFlat") if high == np.inf else Prior("Uniform", lower=low, upper=high)
        bounds = ({"lower": low} if own_low < low else {}) | ({"upper": high} if own_high > high else {})
        return Prior(self.family, **self.arguments | bounds)

    def _constructor(self) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        from hyetos.inference.distributions.pc_distribution import PCDegreesOfFreedom

        family = PCDegreesOfFreedom if self.family == "PCDegreesOfFreedom" else getattr(pm, self.family)
        own = {name: self[name] for name in self._own}
        for name, value in own.items():
            if isinstance(value, list):
                own[name] = [part.dist() for part in value] if name == "comp_dists" else np.array(value)
        return (pm.Truncated, {"dist": family.dist(**own), **self.truncation}) if self.truncation else (family, own)

    def dist(self, **options: Any) -> Any:
        family, arguments = self._constructor()
        return family.dist(**arguments, **options)

    def declare(self, name: str, **options: Any) -> Any:
        """A variable of the open model. `options` are `dims` or `shape`."""
        import pymc as pm

        dims = np.atleast_1d(options.get("dims") or ())
        shape = tuple(options.get("shape", [int(pm.modelcontext(None).dim_lengths[dim].eval()) for dim in dims]))
        listed = any(isinstance(value, list) for value in self.arguments.values())
        own = self.dist().type.shape if listed else ()
        if len(own) > len(shape) or any(n not in (1, None, m) for n, m in zip(own[::-1], shape[::-1], strict=False)):
            raise InputError(f"The prior of {name} has the shape {own}, but {name} has {shape}. Give one that fits.")
        family, arguments = self._constructor()
        return family(name, **arguments, **options)

    def to_record(self) -> dict[str, Any]:
        parts = {"comp_dists": [part.to_record() for part in self["comp_dists"]]} if self.family == "Mixture" else {}
        return {"family": self.family, **self.arguments, **parts}

    @classmethod
    def of(cls, source: Any) -> "Prior":
        """From a PyMC distribution or a record. It holds nothing but a listed family and numbers."""
        if isinstance(source, Prior):
            return source
        if hasattr(source, "owner"):
            from hyetos.inference.distributions.records import record_of

            source = record_of(source, FAMILIES)
        if not isinstance(source, Mapping) or str(source.get("family")) not in FAMILIES:
            raise InputError(f"{source!r} is not a distribution. Give one such as pm.LogNormal.dist(3, 0.5)")
        prior = cls(source["family"], **{name: value for name, value in source.items() if name != "family"})
        if not set(prior._own) <= prior.arguments.keys() <= {*prior._own, *_BOUNDS}:
            raise InputError(f"{prior.family} takes {', '.join(prior._own) or 'no arguments'}")
        prior.arguments = {name: _checked(prior.family, name, value) for name, value in prior.arguments.items()}
        if np.any(np.greater_equal(prior.arguments.get("lower", -np.inf), prior.arguments.get("upper", np.inf))):
            raise InputError(f"The lower bound of {prior.family} must be below the upper one")
        return prior

    def __str__(self) -> str:
        own = ", ".join(f"{name}={_text(self[name])}" for name in self._own)
        words = {"lower": "from", "upper": "to" if len(self.truncation) == 2 else "up to"}
        bounds = " ".join(f"{words[name]} {_text(self[name])}" for name in _BOUNDS if name in self.truncation)
        return (f"{self.family}({own})" if own else self.family) + (f", {bounds}" if bounds else "")

    def __repr__(self) -> str:
        return repr(self.to_record())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_record() == other.to_record()

    def __hash__(self) -> int:
        return hash(self.family)


def _checked(family: str, name: str, value: Any) -> Any:
    if name == "comp_dists" and isinstance(value, list):
        return [Prior.of(part) for part in value]
    numbers = np.asarray(value)
    positive = f"+{name}" in FAMILIES[family].split()
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all() or (positive and (numbers <= 0).any()):
        raise InputError(f"{name} of {family} must be a {'positive' if positive else 'finite'} number, not {value!r}")
    return numbers.astype(int if family == "DiscreteUniform" else float).tolist()


def _text(value: Any) -> str:
    if isinstance(value, list | np.ndarray) and np.ndim(value):
        return f"[{', '.join(map(_text, value))}]" if len(value) <= 12 else f"{len(value)} values"
    return f"{value:.4g}" if isinstance(value, int | float) else str(value)


class Priors(Mapping[str, Prior]):
    """The setting `priors={name: distribution}`."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise InputError("Input should map names to distributions")
        self._priors = {}
        for name, source in given.items():
            try:
                self._priors[str(name)] = Prior.of(source)
            except InputError as error:
                raise InputError(f"For {name}: {error}") from None

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __hash__(self) -> int:
        return hash(frozenset(self._priors.items()))

    def __repr__(self) -> str:
        return repr(self._priors)

    def __str__(self) -> str:
        return "; ".join(f"{name} ~ {prior}" for name, prior in self.items())

    def to_record(self) -> dict[str, Any]:
        return {name: prior.to_record() for name, prior in self.items()}

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_plain_validator_function(cls)
