"""The `data` that a model's `declare` is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from hyetos.data.scene import ELEVATION, Scene, gauge_resolution
from hyetos.data.sites import Sites
from hyetos.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Places:
    """The places at which rain is wanted: the gauges in a fit, and cells or points in a prediction.

    It has `len()`, `xy`, `layer(name)`, `precip` and `gauges`. `precip` is the readings in mm, or None in a
    prediction. For a series model there is a place for each reading, step after step, and `steps` gives their steps.
    """

    scene: Scene
    sites: Sites
    steps: np.ndarray
    precip: np.ndarray | None = None
    layers_read: set[str] = field(default_factory=set)
    fill_gaps: bool = False

    @classmethod
    def of_gauges(cls, scene: Scene) -> Self:
        steps, stations = np.nonzero(np.isfinite(scene.readings))
        return cls(scene, scene.gauge_sites[stations], steps, scene.readings[steps, stations])

    @classmethod
    def of_sites(cls, scene: Scene, sites: Sites, step: int = 0) -> Self:
        return cls(scene, sites, np.full(len(sites), step))

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def xy(self) -> np.ndarray:
        """(places, 2): km east and north."""
        return self.sites.xy

    @cached_property
    def gauges(self) -> Self:
        """The fitted gauges, on which a Gaussian process can condition."""
        return replace(self.of_gauges(self.scene), layers_read=self.layers_read, fill_gaps=self.fill_gaps)

    @property
    def wet_threshold(self) -> float:
        """Rain below this many mm reads as zero."""
        return gauge_resolution(self.scene.readings) / 2

    @property
    def layers(self) -> tuple[str, ...]:
        scene = self.scene
        heights = scene.dem is not None or ELEVATION in scene.gauges.variables
        return (*scene.grids, *scene.covariates, *([ELEVATION] if heights else []))

    def layer(self, name: str) -> np.ndarray:
        """A rain grid in mm, a covariate or "elevation", at the places."""
        if name not in self.layers:
            known = f"Its layers are: {', '.join(self.layers)}." if self.layers else "It has only gauges."
            raise InputError(f"The model reads the layer {name!r}, which the scene lacks. {known}")
        self.layers_read.add(name)
        values = np.empty(len(self))
        for step in np.unique(self.steps):
            here = self.steps == step
            values[here] = self.scene.step(step).layer(name, self.sites if here.all() else self.sites[here])
        return np.nan_to_num(values, nan=1.0) if self.fill_gaps else values

    def known(self, layers: set[str]) -> np.ndarray:
        """Whether each place has a value in all of the layers."""
        return np.all([np.ones(len(self), bool), *(np.isfinite(self.layer(name)) for name in layers)], axis=0)

    def __repr__(self) -> str:
        kind = "places to predict at" if self.precip is None else "readings"
        return f"{len(self):,} {kind}, with the layers: {', '.join(self.layers) or 'none'}"
