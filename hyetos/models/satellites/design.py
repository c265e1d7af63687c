"""What the sampler gets of a scene: the pixels that are kept, their sites, the pp-knots and the priors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.fitting.drift import drift_layers
from hyetos.fitting.gaps import describe_step
from hyetos.inference.distributions.mars import MarsPrior, Predictors
from hyetos.inference.priors import Prior, Quantity
from hyetos.models.satellites.priors import BIAS_SD, FIELD_SD, LOG_VARIANCE, NO_BIAS, NOISE_SCALE, NOISE_SHAPE
from hyetos.models.satellites.sampler.kernel import HurdleKernel
from hyetos.models.satellites.sampler.readings import BIAS_TERMS, UNBIASED, HurdlePrior, Readings
from hyetos.models.satellites.sensors import GAUGES, Sensor, correlation_of, evenly, find_sensors, nearest_other
from hyetos.spatial.covariance import network_scales
from hyetos.spatial.predictive_process import PredictiveProcess, on_sphere, spread_knots

if TYPE_CHECKING:
    from hyetos.models.satellites.model import SatelliteMerger

COORDINATES = ("km east", "km north")
_RANGES = np.geomspace(0.05, 3, 13)  # in extents of the sites
_FEWEST_PIXELS = 30
_HEADROOM = 3.0
_GAUGE_NOISE, _SENSOR_NOISE = (3.0, 0.1), (2.0, 0.3)
_NOISE_SHARE = 0.5


def positions(sites: Sites) -> np.ndarray:
    return sites.xy if (lonlat := sites.lonlat) is None else on_sphere(lonlat)


def predictors(scene: Scene, names: list[str], sites: Sites) -> np.ndarray:
    """(sites, predictors), with NaN in the gaps of a covariate."""
    return np.column_stack([sites.xy, *(scene.layer(name, sites) for name in names[len(COORDINATES) :])])


@dataclass(frozen=True, eq=False)
class Frame:
    """What gives a draw its meaning. It is saved with the draws, as the group `constant_data`.

    The sampler's y is the log of rain over `typical_mm`. No prediction exceeds `ceiling_mm`.
    """

    names: list[str]
    ladder: Predictors
    process: PredictiveProcess
    ranges: np.ndarray
    typical_mm: float
    ceiling_mm: float

    def scaled(self, scene: Scene, sites: Sites) -> np.ndarray:
        values = predictors(scene, self.names, sites)
        return self.ladder.scaled(np.where(np.isnan(values), np.median(self.ladder.ladder, axis=1), values))

    def to_dataset(self) -> xr.Dataset:
        data = xr.Dataset(
            {
                "knot_value": (("predictor", "knot"), self.ladder.ladder),
                "pp_knot_position": (("pp_knot", "axis"), self.process.knots),
                "candidate_range_km": ("candidate", self.ranges),
                "typical_mm": self.typical_mm,
                "ceiling_mm": self.ceiling_mm,
            }
        )
        return data.assign_coords(
            {dim: np.arange(size) for dim, size in data.sizes.items()} | {"predictor": self.names}
        )

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> Self:
        knots = data["pp_knot_position"].values
        return cls(
            data["predictor"].values.tolist(),
            Predictors(data["knot_value"].values),
            PredictiveProcess(knots, spherical=knots.shape[1] == 3),
            data["candidate_range_km"].values,
            float(data["typical_mm"]),
            float(data["ceiling_mm"]),
        )


class Observed(NamedTuple):
    """Readings along the dimension `dim`. Below its `threshold`, one is dry."""

    dim: str
    sensor: np.ndarray
    site: np.ndarray
    mm: np.ndarray
    threshold: np.ndarray


class Design:
    def __init__(self, model: "SatelliteMerger", scene: Scene) -> None:
        self._model, self._published = model, model.priors == "published"
        self.max_terms, self._stations = model.max_terms, scene.observations().station
        self.sensors = find_sensors(scene, model.reference, model.wet_threshold)
        if not self.sensors:
            raise InputError(f"No gauge, grid or swath has a value{describe_step(scene)}. Leave that step out.")
        self._gauged = self.sensors[0].name == GAUGES
        self.sites = Sites(np.empty(0), np.empty(0), scene.plane.crs, scene.plane, np.empty(0))
        site, amounts = zip(*(self._add(sensor) for sensor in self.sensors), strict=True)
        self._site, self._amounts = site, amounts

        wet = next((values[values > 0] for values in amounts if values.any()), np.array([0.1]))
        typical = 1.0 if self._published else float(np.exp(np.log(wet).mean()))
        # Shrunk towards 1, which matters where only a few readings are wet.
        self._log_variance = (wet.size * np.log(wet).var() + 1) / (wet.size + 1)
        pooled = np.concatenate(amounts)
        sensor = np.repeat(np.arange(len(site)), [part.size for part in site])
        self.readings = Readings.of(
            np.concatenate(site), sensor, np.log(np.where(pooled > 0, pooled, np.nan) / typical)
        )

        names = [*COORDINATES, *(name for name in drift_layers(scene, model.elevation) if name not in scene.grids)]
        values = predictors(scene, names, self.sites)
        known = np.isfinite(values).any(axis=0)
        names, values = [name for name, kept in zip(names, known, strict=True) if kept], values[:, known]
        self.predictors = np.where(np.isnan(values), np.nanmedian(values, axis=0), values)
        spherical = bool(self.sites.crs)
        process = PredictiveProcess(spread_knots(positions(self.sites), model.pp_knots, spherical), spherical)
        ranges = np.unique(model.ranges_km or _RANGES * network_scales(self.sites.xy)[1])
        ceiling = _HEADROOM * max(float(np.nanmax(sensor.precip)) for sensor in self.sensors)
        self.frame = Frame(names, Predictors.of(self.predictors), process, ranges, typical, ceiling)
        self.distances = process.distances(positions(self.sites))

    def _add(self, sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
        """Choose a sensor's pixels, and return their sites and amounts. A pixel over an earlier site shares it."""
        if sensor.name == GAUGES:
            places = sensor.places(sensor.present)
            _, first, site = np.unique(places.xy, axis=0, return_index=True, return_inverse=True)
            self._extend(places[first])
            self.gauge_sites = first.size
            return site, sensor.amounts(sensor.present)
        over = sensor.covering(self.sites) if len(self.sites) else np.empty(0, int)
        shared, site = np.unique(over, return_index=True)
        shared, site = shared[shared >= 0], site[shared >= 0]
        chosen = self._choose(sensor, shared, site)
        alone = np.setdiff1d(chosen, shared)
        kept, start = np.isin(shared, chosen), len(self.sites)
        self._extend(sensor.places(alone))
        return np.append(site[kept], start + np.arange(alone.size)), sensor.amounts(np.append(shared[kept], alone))

    def _choose(self, sensor: Sensor, shared: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The pixels over gauges, and an even sample of the rest. Beside gauges, no more than they are worth."""
        quota, over_gauges = self._model.max_pixels, shared[:0]
        if self._gauged:
            over_gauges, shared = shared[site < self.gauge_sites], shared[site >= self.gauge_sites]
            if not self._published:
                quota = min(quota, max(int(sensor.effective_count()), _FEWEST_PIXELS - over_gauges.size, 1))
        sample = evenly(sensor.present, quota)
        if sample.size < sensor.present.size and shared.size:
            # Biases are learnt where sensors meet, so in an overlap the sample moves onto the earlier sensors' sites.
            earlier = self.sensors[self._gauged : self.sensors.index(sensor)]
            overlap = np.flatnonzero(np.any([one.covering(sensor.places(sample)) >= 0 for one in earlier], axis=0))
            moved = evenly(overlap, shared.size)
            sample[moved] = evenly(shared, moved.size)
        return np.union1d(over_gauges, sample)

    def _extend(self, places: Sites) -> None:
        old = self.sites
        x, y = places.coordinates(old.crs)
        elevation = np.full(x.size, np.nan) if places.elevation is None else places.elevation
        heights = np.append(np.asarray(old.elevation), elevation)
        self.sites = Sites(np.append(old.x, x), np.append(old.y, y), old.crs, old.plane, heights)

    @cached_property
    def _figures(self) -> dict[Quantity, Any]:
        shape, scale = np.transpose([self._noise_prior(index) for index in range(len(self.sensors))])
        return {
            LOG_VARIANCE: self._log_variance,
            NO_BIAS: UNBIASED[: len(self.coords["bias_term"])],
            BIAS_SD: np.array([2.0, 0.5, 2.0, 0.5]),
            NOISE_SHAPE: shape,
            NOISE_SCALE: scale,
        }

    def priors(self, field_sd: Any = 1.0) -> dict[str, Prior]:
        return self._model.chosen_priors(self._figures | {FIELD_SD: field_sd})

    @cached_property
    def prior(self) -> HurdlePrior:
        coords, priors = self.coords, self._model.priors_for_kernel(self._figures | {FIELD_SD: 1.0})

        def pair(name: str, *dims: str) -> Any:
            shape = tuple(len(coords[dim]) for dim in dims)
            keys = ("mu", "sigma") if priors[name].family == "Normal" else ("alpha", "beta")
            try:
                values = [np.broadcast_to(priors[name][key], shape).astype(float, order="C") for key in keys]
            except ValueError:
                raise InputError(f"The prior of {name} does not fit its shape, {shape}. Give one that does.") from None
            return values if dims else tuple(map(float, values))

        def surface(name: str) -> MarsPrior:
            level = MarsPrior(max_terms=self.max_terms, intercept_variance=pair(f"{name}_intercept")[1] ** 2)
            if not self.max_terms:
                return level
            return replace(level, mean_terms=priors[f"{name}_count"]["mu"], scale=pair(f"{name}_scale"))

        bias_mean, bias_sd = pair("bias", "other_sensor", "bias_term")
        return HurdlePrior(
            amount=surface("amount"),
            occurrence=surface("occurrence"),
            sill=pair("sill"),
            coupling=pair("coupling"),
            bias_mean=bias_mean,
            bias_sd=bias_sd,
            noise=np.column_stack(pair("noise_variance", "noise_source")),
        )

    def _noise_prior(self, index: int) -> tuple[float, float]:
        """A smooth grid would pass for a precise one, and then outvote the gauges. So beside gauges, each wet pixel
        that merely repeats its neighbour also counts as a prior observation that half the sensor's variance is noise.
        """
        if self.sensors[index].name == GAUGES:
            return _GAUGE_NOISE
        wet = self._amounts[index] > 0
        if not self._gauged or wet.sum() < 2:
            return _SENSOR_NOISE
        logs = np.log(self._amounts[index][wet])
        likeness = correlation_of(logs, logs[nearest_other(self.sites.xy[self._site[index][wet]])])
        repeats = logs.size * likeness**2
        return _SENSOR_NOISE[0] + repeats / 2, _SENSOR_NOISE[1] + _NOISE_SHARE * repeats * logs.var() / 2

    @property
    def coords(self) -> dict[str, Any]:
        names = [sensor.name for sensor in self.sensors]
        return {
            "sensor": names,
            "other_sensor": names[1:],
            "bias_term": list(BIAS_TERMS[: 2 if self._published else 4]),
            "noise_source": ["all"] if self._published else names,
            "site": np.arange(len(self.sites)),
            "pp_knot": np.arange(len(self.frame.process.knots)),
            **{part.dim: np.arange(part.mm.size) for part in self.observed.values()},
            **({"station": self._stations} if self._gauged else {}),
        }

    @cached_property
    def observed(self) -> dict[str, Observed]:
        """The reference's readings, and any others, by the names of their variables."""
        sensor = np.repeat(np.arange(len(self.sensors)), [part.size for part in self._site])
        threshold = np.array([one.threshold for one in self.sensors])[sensor]
        columns = sensor, np.concatenate(self._site), np.concatenate(self._amounts), threshold
        parts = {"precip": ("station" if self._gauged else "reference_pixel", sensor == 0)}
        parts |= {"other_precip": ("pixel", sensor > 0)} if sensor.any() else {}
        return {name: Observed(dim, *(column[kept] for column in columns)) for name, (dim, kept) in parts.items()}

    @property
    def gauge_readings(self) -> np.ndarray:
        """Where each gauge is among the readings, which are in the order of their sites."""
        return np.argsort(np.argsort(np.concatenate(self._site), kind="stable"))[: self._site[0].size]

    def kernel(self) -> HurdleKernel:
        frame = self.frame
        return HurdleKernel(self.readings, self.predictors, frame.process, self.distances, frame.ranges, self.prior)
