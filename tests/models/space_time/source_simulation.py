"""Records with totals, personal stations and links, and their likelihoods run forwards without the sampler's code."""

import numpy as np
import pandas as pd
import xarray as xr

import hyetos as hy
from hyetos.models.censored.priors import named
from hyetos.models.space_time import learning
from tests.models.censored.simulation import field_covariance, traits_at_sites
from tests.models.space_time.simulation import Template

CRS, HOUR = "EPSG:32632", pd.Timedelta(hours=1)


def hourly(rain, xy, prefix="g"):
    coords = {
        "time": pd.date_range("2001-03-01 01:00", periods=len(rain), freq="h"),
        "station": [f"{prefix}{i:02}" for i in range(len(xy))],
        "x": ("station", 5e5 + 1e3 * xy[:, 0]),
        "y": ("station", 5e6 + 1e3 * xy[:, 1]),
    }
    table = xr.Dataset({"precip": (("time", "station"), rain, {"units": "mm"})}, coords)
    return hy.read_gauges(table, crs=CRS, label="end", period="1h")


def as_links(table, rng):
    return table.assign_coords(
        {name: ("station", rng.uniform(-4e3, 4e3, table.sizes["station"])) for name in ("span_x", "span_y")}
    )


def summed(table, length, first=0):
    """Rows of totals of `length` steps, from each station's `first` step on."""
    rows, times = [], table.indexes["time"]
    for k, start in enumerate(np.broadcast_to(first, table.sizes["station"])):
        place = {name: table[name].values[k] for name in ("station", "x", "y")}
        for t in range(start, times.size - length + 1, length):
            precip = table["precip"].values[t : t + length, k].sum()
            rows.append(place | {"start": times[t] - HOUR, "end": times[t + length - 1], "precip": precip})
    return pd.DataFrame(rows)


def small_scene():
    """Two gauges, two stations with a total, two personal stations and two links. A step lies outside the totals."""
    rng = np.random.default_rng(0)
    table = hourly(
        np.round(rng.gamma(2, 0.8, (4, 8)) + 0.1, 1) * (rng.random((4, 8)) < 0.8), rng.uniform(0, 12, (8, 2))
    )
    table["precip"][1, 4] = np.nan
    gauges, daily, personal, links = (table.isel(station=slice(k, k + 2)) for k in range(0, 8, 2))
    scene = hy.Scene(gauges, totals=summed(daily, 3, [0, 1]), personal=personal, links=as_links(links, rng), crs=CRS)
    scene.personal["silence"].values[:] = rng.integers(0, 5, (4, 2))
    return scene


class SourceTemplate(Template):
    """Its data have a column for each site. Those of the totals repeat each total over its steps."""

    TOTALS, SOURCES = slice(2, 4), slice(4, 8)

    def __init__(self):
        super().__init__(small_scene())
        self.summed = np.isfinite(self.record.totals.precip)

    def prior_draw(self, rng):
        state, sds = super().prior_draw(rng), rng.lognormal(np.log([[0.15], [0.3], [0.15]]), 0.6, (3, 2))
        own = [named(self.designs[0].parameters, row) for row in state["theta"]]
        roots = np.linalg.cholesky([field_covariance(self.designs[0], one) for one in own])
        return state | {
            "innovation": (roots @ rng.standard_normal((4, 8, 1)))[..., 0],
            "source_sd": sds,
            "source_effect": sds.repeat(2, axis=1) * rng.standard_t(4, (3, 4)),
            "total_score": rng.standard_normal((4, 2)),
        }

    def laws(self, state):
        """For each step: the mean and sd of the latent values, the power, the factors and the chance of false zeros."""
        field = 0.0
        for t, (design, surface) in enumerate(zip(self.designs, self.surfaces, strict=True)):
            own, rho = named(design.parameters, state["theta"][t]), state["persistence"] * (t > 0)
            (trend, amplitude), renewal = surface.drift(own), np.sqrt(1 - rho**2)
            factor, floor, scale, chance = traits_at_sites(design, own)
            factor[self.SOURCES] *= np.exp(state["source_effect"][0])
            scale[self.SOURCES] *= np.exp(state["source_effect"][1])
            floor[self.SOURCES] += state["source_effect"][2]
            field, amplitude = rho * field + renewal * state["innovation"][t], amplitude * np.exp(state["pattern"][1])
            mean = trend - floor + own["beta"][-1] * state["pattern"][0] + amplitude * field
            sd = amplitude * renewal * scale * np.sqrt(own["nugget"] * state["error_variance"][t])
            yield mean, sd, own["power"], factor, chance

    def total_rain(self, state):
        rain = [
            design.link.rain(mean[self.TOTALS] + sd[self.TOTALS] * score, power)
            for design, score, (mean, sd, power, *_) in zip(
                self.designs, state["total_score"], self.laws(state), strict=True
            )
        ]
        return np.where(self.summed, rain, 0)

    def readings_given(self, state, rng):
        readings = np.empty((4, 8))
        for t, (design, (mean, sd, power, factor, chance)) in enumerate(
            zip(self.designs, self.laws(state), strict=True)
        ):
            rain = factor * design.link.unit * np.maximum(1 + power * rng.normal(mean, sd), 0) ** (1 / power)
            readings[t] = np.where(design.read, np.round(rain, 1) * (rng.random(8) >= chance), np.nan)
        sums = self.total_rain(state).sum(axis=0)
        readings[:, self.TOTALS] = np.where(self.summed, rng.normal(np.sqrt(sums), 0.05) ** 2 * (sums > 0), np.nan)
        return readings

    def kernel_for(self, readings):
        changed = []
        for template, rain in zip(self.designs, readings.copy(), strict=True):
            design = type(template).__new__(type(template))
            design.__dict__ = {k: v for k, v in vars(template).items() if k not in ("order", "problem")}
            totals = rain[self.TOTALS].copy()
            design.totals = template.totals._replace(precip=totals, guess=totals / 3)
            rain[self.TOTALS] = np.where(totals == 0, 0, np.nan)
            design.wet, design.lower = rain > 0, np.where(rain > 0, rain - 0.05, 0)
            design.upper = np.where(np.isfinite(rain), rain + 0.05, 1e12 * design.link.unit)
            changed.append(design)
        return learning.kernel_of(self.record, learning.problems_of(self.record, changed)[0])
