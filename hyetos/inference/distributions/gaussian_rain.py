"""Rain in mm that is a Gaussian process on another scale: at the gauges, and at other places given them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from hyetos.inference.intervals import leave_one_out
from hyetos.inference.links import Link
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import Correlation, Family


class _Layout:
    """Where the readings stand in independent blocks of (steps, stations), and which of them are censored."""

    def __init__(self, link: Link, observed: np.ndarray, present: np.ndarray) -> None:
        self.link, self.observed, self.present = link, observed, present
        self.dry = (observed < link.wet_threshold) & link.censored

    def draw(self, mean: Any, covariance: Any, depth: Any, size: Any) -> Any:
        return self.link.rain(pm.MvNormal.dist(mean, covariance)[self.present.nonzero()], pt)

    def logp(self, value: Any, mean: Any, covariance: Any, depth: Any) -> Any:
        latent = self.link.latent(value, pt)
        if self.dry.any():
            latent = latent[self.dry.nonzero()].inc(-depth)
        blocks = mean[self.present.nonzero()].set(latent)
        density = pm.logp(pm.MvNormal.dist(mean, covariance), blocks).sum() + self.link.log_slope(value, pt).sum()
        # This takes out the unit normals that stand for missing readings, and the depths' stand-in prior.
        density += (~self.present).sum() * np.log(2 * np.pi) / 2 + depth.sum()
        same_dry = pt.eq(value < self.link.wet_threshold, self.dry) if self.link.censored else True
        return check_parameters(density, same_dry, msg="the dry gauges are those of the declaration")

    def held_out(self, mean: np.ndarray, covariance: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """The latent mean and sd of each reading given the others."""
        latent, residual = np.array(self.link.latent(self.observed), float), np.zeros(self.present.shape)
        if self.dry.any():
            latent[self.dry] -= depth
        residual[self.present] = latent - mean[self.present]
        shift, sd = np.stack([leave_one_out(*block) for block in zip(covariance, residual, strict=True)], 1)
        return np.array([(mean + shift)[self.present], sd[self.present]])


def dry_depth() -> Any:
    return pm.Exponential("dry_depth", 1, dims="dry_station")


def GaussianRain(
    name: str, mean: Any, covariance: Any, link: Link, observed: np.ndarray, dims: str, present: Any = None
) -> Any:
    """Readings in mm whose latent values are multivariate normal.

    With `present`, a (steps, stations) mask of the readings, `mean` and `covariance` have a block for each step.

    Under a censored link each dry gauge lies `dry_depth` below the limit. That variable has a unit exponential prior
    which the readings' density divides out again: the joint density is the censored model's, and all can be drawn.
    """
    if present is None:
        present, mean, covariance = np.ones((1, observed.size), bool), mean[None], covariance[None]
    else:
        covariance = pt.where(present[:, :, None] & present[:, None, :], covariance, np.eye(present.shape[1]))
    layout = _Layout(link, observed, present)
    depth = dry_depth() if layout.dry.any() else np.zeros(1)
    rain = pm.CustomDist(
        name, mean, covariance, depth, dist=layout.draw, logp=layout.logp, signature="(s,n),(s,n,n),(d)->(r)",
        class_name="GaussianRain", observed=observed, dims=dims,
    )  # fmt: skip
    type(rain.owner.op).layout = layout  # PyMC makes a class for each such variable, which copies of the model share
    return rain


def ConditionedField(
    name: str, gauges: np.ndarray, places: np.ndarray, range_km: Any, residual: Any, noise: Any, family: Family
) -> Any:
    """A field of unit variance at the places, given its `residual` at the gauges with the error variance `noise`.

    It can only be drawn, and needs no places × places matrix.
    """
    conditioner = Conditioner(gauges, places)

    def random(range_km: Any, residual: Any, noise: Any, zeros: Any, rng: np.random.Generator, size: Any) -> Any:
        return conditioner.simulate(Correlation(float(range_km), family), residual, float(noise), rng)

    zeros = np.zeros(len(places))  # tells PyMC the length of a draw
    return pm.CustomDist(name, range_km, residual, noise, zeros, random=random, signature="(),(g),(),(n)->(n)")
