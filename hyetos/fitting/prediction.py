"""What a model is asked to predict, and what it answers, on plain arrays."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from hyetos.errors import InputError

if TYPE_CHECKING:
    from hyetos.spatial.histories import History

QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_MOST_LEVELS = 199


def checked_levels(quantiles: Any) -> np.ndarray:
    """The probabilities of the quantiles that a user asks for, in rising order."""
    levels = np.ravel(QUANTILES if quantiles is None else quantiles)
    if levels.dtype.kind != "f" or not 0 < levels.size <= _MOST_LEVELS or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            f"quantiles must be up to {_MOST_LEVELS} probabilities between 0 and 1, such as [0.025, 0.975] for a 95% "
            f"interval, not {quantiles!r}."
        )
    return np.unique(levels.astype(float))


@dataclass(frozen=True)
class Request:
    """`step` indexes the times of a series model's scene. Members need be `joint` draws only if it is set.

    `levels` are the probabilities of the quantiles.
    """

    rng: np.random.Generator
    members: int = 0
    joint: bool = True
    step: int = 0
    levels: np.ndarray = field(default_factory=QUANTILES.copy)
    seed: int = 0  # of the whole prediction, whereas `rng` is the step's own
    history: "History | None" = None  # ties the members to those of other steps
    all_sites: int = 0  # of a prediction that is made in parts, which are then all made with the same effort


class Extra(NamedTuple):
    """A model's own output: (sites,), or (labels, sites) along the dimension `dim`."""

    values: np.ndarray
    units: str
    long_name: str
    dim: str | None = None
    labels: np.ndarray | None = None


@dataclass
class Prediction:
    """Rain in mm with sites along the last axis. What a method cannot give is None."""

    mean: np.ndarray
    sd: np.ndarray | None = None
    quantiles: np.ndarray | None = None
    prob_wet: np.ndarray | None = None
    members: np.ndarray | None = None
    extras: dict[str, Extra] = field(default_factory=dict)

    @classmethod
    def dry(cls, sites: int, members: int, levels: np.ndarray = QUANTILES) -> Self:
        def zeros(*leading: int) -> np.ndarray:
            return np.zeros((*leading, sites), np.float32)

        return cls(zeros(), zeros(), zeros(levels.size), zeros(), zeros(members) if members else None)

    @classmethod
    def from_draws(cls, draws: np.ndarray, levels: np.ndarray = QUANTILES) -> Self:
        """Summaries of (draws, sites) amounts, in which dry is exactly zero."""
        ordered = np.ascontiguousarray(draws.T)
        ordered = np.sort(ordered, axis=1)
        count = ordered.shape[1]
        position = np.clip(levels * count - 0.5, 0, count - 1)
        below, above = ordered[:, np.floor(position).astype(int)], ordered[:, np.ceil(position).astype(int)]
        quantiles = (below + (above - below) * (position % 1)).T
        mean = ordered.mean(axis=1)
        prob_wet = np.where(np.isnan(mean), np.nan, np.count_nonzero(ordered, axis=1) / count)
        return cls(mean, ordered.std(axis=1), quantiles, prob_wet)

    @classmethod
    def from_normal(cls, estimate: np.ndarray, sd: np.ndarray, request: Request, wet_threshold: float) -> Self:
        """A classical estimate with normal errors, clipped at zero. It has no joint members."""
        spread = np.maximum(sd, 1e-12)
        quantiles = np.maximum(estimate + ndtri(request.levels)[:, None] * sd, 0)
        result = cls(np.maximum(estimate, 0), sd, quantiles, ndtr((estimate - wet_threshold) / spread))
        if request.members and not request.joint:
            draws = estimate + sd * request.rng.standard_normal((request.members, estimate.size))
            result.members = np.where(draws < wet_threshold, 0.0, draws)
        return result

    @classmethod
    def assemble(cls, parts: list[tuple[np.ndarray, Self]], sites: int) -> Self:
        """One prediction from those at disjoint subsets of the sites; NaN where none gives a value."""

        def gather(pieces: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
            whole = np.full((*pieces[0][1].shape[:-1], sites), np.nan, np.float32)
            for index, values in pieces:
                whole[..., index] = values
            return whole

        arrays = {}
        for name in ("mean", "sd", "quantiles", "prob_wet", "members"):
            if pieces := [(i, getattr(part, name)) for i, part in parts if getattr(part, name) is not None]:
                arrays[name] = gather(pieces)
        extras = {
            name: extra._replace(values=gather([(i, p.extras[name].values) for i, p in parts if name in p.extras]))
            for name, extra in {name: e for _, part in parts for name, e in part.extras.items()}.items()
        }
        return cls(**arrays, extras=extras)
