"""The scales on which rain is taken to be normal."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hyetos.inference.intervals import normal_interval_logp

type Scale = Literal["identity", "sqrt", "log"]


@dataclass(frozen=True)
class Link:
    """Between mm and a latent value, for NumPy or, as `xp`, PyTensor. The log scale is log(mm + `offset`).

    A dry reading stands at the latent value of zero rain or, if it is `censored`, anywhere below that of the
    `wet_threshold`. `highest` keeps the far tail of the log scale finite.
    """

    scale: Scale
    wet_threshold: float = 0.0
    offset: float = 1.0
    censored: bool = False
    highest: float = 12.0

    def latent(self, rain: Any, xp: Any = np) -> Any:
        rain = xp.maximum(rain, self.wet_threshold) if self.censored else rain
        return xp.sqrt(rain) if self.scale == "sqrt" else xp.log(rain + self.offset) if self.scale == "log" else rain

    def rain(self, latent: Any, xp: Any = np) -> Any:
        if self.scale == "log":
            rain = xp.maximum(xp.exp(xp.minimum(latent, self.highest)) - self.offset, 0)
        else:
            rain = xp.maximum(latent, 0)
            rain = rain * rain if self.scale == "sqrt" else rain
        return rain * (rain >= self.wet_threshold)

    def log_slope(self, rain: Any, xp: Any = np) -> Any:
        """log d(latent)/d(rain) of wet readings, and zero for dry ones."""
        wet = (rain >= self.wet_threshold) & (rain > 0)
        safe = xp.where(wet, rain, 1.0)
        inverse = 2 * xp.sqrt(safe) if self.scale == "sqrt" else safe + self.offset if self.scale == "log" else 1.0
        return -xp.log(inverse) * wet


class HeldOutNormal(NamedTuple):
    """The latent mean and sd of each reading given the other readings and a draw: (chain, draw, reading)."""

    link: Link
    mean: np.ndarray
    sd: np.ndarray

    def log_probability(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Of the interval in mm, whose lower bound is 0 where it is dry."""
        low = np.where(lower > 0, self.link.latent(lower), -np.inf)
        return normal_interval_logp(low, self.link.latent(upper), self.mean, self.sd)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self.link.rain(rng.normal(self.mean, self.sd))
