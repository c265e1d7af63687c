"""What every model must do, as checks that run on the built-in models and on users' own."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.scene import Scene, wettest_step
from hyetos.datasets.storm import simulate_storm
from hyetos.diagnostics import hard_scenes
from hyetos.diagnostics.cross_validation import cross_validate
from hyetos.errors import ConvergenceWarning, DataWarning, InputError
from hyetos.fitting.contracts import BayesianModel, Model, model_from
from hyetos.fitting.fit import Fit
from hyetos.fitting.loading import load

_WORLD_RECORD = 1825  # mm in a day
_SHORT = {"draws": 100, "tune": 150, "chains": 2}


@dataclass(frozen=True, eq=False)
class Trial:
    """A model, the `record` that it is tried on, and the options of its fits."""

    model: Model
    record: Scene
    options: dict[str, Any] = field(default_factory=_SHORT.copy)

    @cached_property
    def scene(self) -> Scene:
        """The record for a series model, and its wettest step for the others."""
        return self.record if self.model.fits_series else self.record.step(wettest_step(self.record))

    def fit(self, scene: Scene, **options: Any) -> Fit:
        return self.model.fit(scene, **dict[str, Any](seed=1) | self.options | options)

    @cached_property
    def fitted(self) -> Fit:
        return self.fit(self.scene)

    @cached_property
    def rain(self) -> xr.Dataset:
        return self.fitted.predict(members=2)

    def points(self) -> pd.DataFrame:
        """Places halfway between gauges, under names that are not in order."""
        x, y = (self.scene.gauges[axis].values for axis in "xy")
        names = [f"{number:03}" for number in range(x.size, 0, -1)]
        return pd.DataFrame({"station": names, "x": (x + np.roll(x, 1)) / 2, "y": (y + np.roll(y, 1)) / 2})


def _require(condition: Any, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)


def _amounts(rain: xr.Dataset) -> list[xr.DataArray]:
    return [rain[name] for name in ("precip_mean", "precip_sd", "precip_quantile", "precip") if name in rain]


def _require_sound(trial: Trial, rain: xr.Dataset) -> None:
    rain = rain if hard_scenes.is_complete(trial.record) else rain.fillna(0)
    for values in _amounts(rain):
        _require(np.isfinite(values).all() and (values >= 0).all(), f"{values.name} is missing, infinite or negative")
    ceiling = max(200, 5 * np.nanmax(trial.record.readings))
    _require(rain["precip_mean"].max() < ceiling, f"the mean reaches {rain['precip_mean'].max():,.0f} mm")
    if "prob_wet" in rain:
        _require(((rain["prob_wet"] >= 0) & (rain["prob_wet"] <= 1)).all(), "prob_wet is not a probability")
    if "precip_quantile" in rain:
        _require((rain["precip_quantile"].diff("quantile") >= 0).all(), "the quantiles do not rise")


def maps_have_the_documented_layout(trial: Trial) -> None:
    _require_sound(trial, trial.rain)
    _require(trial.rain["precip_mean"].attrs["units"] == "mm", "the mean is not in mm")
    if trial.model.bayesian:
        wanted = {"precip", "precip_sd", "precip_quantile", "prob_wet", "rhat_max", "ess_bulk_min"}
        _require(wanted <= set(trial.rain), f"the maps lack {wanted - set(trial.rain)}")
        _require(trial.rain["precip"].dims[-3] == "member" and trial.rain.sizes["member"] == 2, "members are amiss")


def a_point_does_not_depend_on_the_others_asked_for(trial: Trial) -> None:
    points = trial.points()
    whole = trial.fitted.predict(at=points, members=2)
    _require(whole["station"].values.tolist() == points["station"].tolist(), "the points change their order")
    wettest = np.argsort(-whole["precip_mean"].values.reshape(-1, len(points)).sum(axis=0))[:3]
    few, among = trial.fitted.predict(at=points.iloc[wettest]), whole.isel(station=wettest)
    _require_sound(trial, few)
    allowed = 0.01 + 0.02 * among["precip_mean"] + 0.3 * among.get("precip_sd", 0)  # for Monte Carlo error
    _require(
        (abs(few["precip_mean"] - among["precip_mean"]) <= allowed).all(),
        "the mean at a point changes with the other points. Take scales from data.gauges, not from data",
    )


def quantiles_come_at_any_level(trial: Trial) -> None:
    if "precip_quantile" in trial.rain:
        wider = trial.fitted.predict(members=2, quantiles=[0.975, 0.025, 0.5])["precip_quantile"]
        both = xr.concat([trial.rain["precip_quantile"], wider], "quantile").sortby("quantile")
        rise = both.diff("quantile").sum([dim for dim in both.dims if dim != "quantile"]).values
        _require((rise >= 0).all() and rise[3] == 0 and rise[-1] > 0, "the quantiles do not follow their levels")


def a_seed_fixes_the_result_whatever_the_core_count(trial: Trial) -> None:
    _require(trial.fit(trial.scene, cores=2).predict(members=2).identical(trial.rain), "one seed gives two results")
    if trial.model.bayesian:
        other = trial.fitted.predict(members=2, seed=2)["precip"]
        _require(not other.equals(trial.rain["precip"]), "another seed gives the same members")


def a_saved_fit_opens_whole(trial: Trial) -> None:
    with tempfile.TemporaryDirectory() as folder:
        trial.fitted.save(path := Path(folder) / "fit.nc")
        loaded = load(path, model=trial.model)
    _require(loaded.idata.equals(trial.fitted.idata), "the loaded fit has other draws")
    _require(loaded.predict(members=2).identical(trial.rain), "the loaded fit predicts otherwise")


def readings_are_scored_and_replicated_in_mm(trial: Trial) -> None:
    if not isinstance(trial.model, BayesianModel):
        return
    groups = {name: node.to_dataset() for name, node in trial.fitted.idata.children.items()}
    pointwise = groups["log_likelihood"]["precip"].values
    known = np.isfinite(pointwise).all(axis=(0, 1))
    _require(known.all() or not hard_scenes.is_complete(trial.record), "some readings have no pointwise likelihood")
    _require((pointwise[..., known] <= 1e-9).all(), "a probability is above 1")
    readings = groups["observed_data"]["precip"].values[known]
    low, high = np.quantile(groups["posterior_predictive"]["precip"].values[..., known], [0, 1], axis=(0, 1))
    _require(((low <= readings) & (readings <= high)).mean() > 0.7, "the replicates do not resemble the readings")
    _require(all(np.isfinite(v).all() for v in groups.get("log_prior", {}).values()), "a log prior is not finite")


def a_dry_scene_gives_a_dry_map(trial: Trial) -> None:
    rain = trial.fit(hard_scenes.dry(trial.scene)).predict(members=2)
    _require(all(values.max() == 0 for values in _amounts(rain)), "there is rain where no input shows any")


def a_dry_step_in_a_wet_series_stays_dry(trial: Trial) -> None:
    if trial.record.step_count >= 3:
        rain = trial.fit(hard_scenes.dry(trial.record.take_steps([0, 1, 2]), step=1)).predict()
        means = rain["precip_mean"].mean(rain["precip_mean"].dims[1:]).values
        _require(means[1] <= 0.25 * min(means[0], means[2]), "a dry step takes rain from its neighbours")


def a_hole_in_the_grid_is_never_read_as_dry(trial: Trial) -> None:
    if trial.scene.grids:
        scene, hole = hard_scenes.wet_with_a_hole(trial.scene)
        rain = trial.fit(scene).predict(members=2)
        inside = rain["precip_mean"].values[..., hole]
        _require(np.isnan(inside).all() or (inside > 1).all(), "a gap in the grid is mapped as dry")
        _require_sound(trial, rain.where(xr.DataArray(~hole, dims=rain["precip_mean"].dims[-2:]), 0))


def few_gauges_give_a_warning_or_a_refusal(trial: Trial) -> None:
    read, minimum = np.flatnonzero(np.isfinite(trial.scene.readings).all(axis=0)), trial.model.min_gauges
    for count in (1, 2, 4):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                rain = trial.fit(trial.scene.take_stations(read[:count])).predict()
            except InputError as error:
                _require(count < minimum and f"minimum of {minimum}" in str(error), f"{count} gauges: {error}")
                continue
        _require(count >= minimum, f"it fits {count} gauges, under its minimum")
        _require(not minimum or any(f"Only {count} gauges" in str(one.message) for one in caught), "nothing warns")
        _require_sound(trial, rain)


def held_out_readings_do_not_reach_the_fit(trial: Trial) -> None:
    held = [trial.scene.gauges["station"].values[:3]]
    options = {name: value for name, value in trial.options.items() if name != "seed"}
    clean, spoilt = (
        cross_validate(trial.model, scene, held, members=20, **options).predictions[["mean", "sd", "prob_wet"]]
        for scene in (trial.scene, hard_scenes.spoilt(trial.scene, 3))
    )
    _require(clean["mean"].notna().any(), "it predicts nothing at held-out gauges")
    _require(clean.equals(spoilt), "a held-out reading changes its own prediction")


def one_wet_gauge_in_a_desert_floods_nothing(trial: Trial) -> None:
    """A model that warns of its upper tail is held only to the world record."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        rain = trial.fit(hard_scenes.desert_with_one_wet_gauge(trial.scene)).predict(members=100 * trial.model.bayesian)
    members = rain.get("precip", rain["precip_mean"])
    _require(members.max() < _WORLD_RECORD, f"a member reaches {members.max():,.0f} mm")
    if not any("upper tail" in str(one.message) for one in caught):
        limit, areal = 2 * hard_scenes.DESERT_READING, members.mean(members.dims[-2:]).max()
        _require(rain["precip_mean"].max() < limit, f"the mean reaches {rain['precip_mean'].max():,.0f} mm")
        _require(areal < limit, f"a member averages {areal:,.0f} mm over the whole map")
    if trial.model.bayesian:
        _require((rain["prob_wet"] == 0).mean() < 0.5, "it is certain that most of the map is dry")


def a_storm_between_dry_gauges_is_kept_or_warned_of(trial: Trial) -> None:
    """Unless the model makes no use of grids."""
    if not trial.scene.grids:
        return
    scene, centre = hard_scenes.desert_with_a_storm_between_gauges(trial.scene)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rain = trial.fit(scene).predict(members=100 * trial.model.bayesian)
    _require(rain.get("precip", rain["precip_mean"]).max() < _WORLD_RECORD, "the storm passes the world record")
    if any("No gauge lies under" in str(one.message) for one in caught):
        return
    bounds = rain["precip_quantile"].isel(quantile=[0, -1]) if "precip_quantile" in rain else rain["precip_mean"]
    at_centre, peak = bounds.values[(..., *centre)], hard_scenes.DESERT_STORM
    if not at_centre.min() <= peak <= at_centre.max():
        gridless = trial.fit(hard_scenes.wet_gauges_under_a_dry_grid(trial.scene)).predict(members=2)
        _require(gridless.equals(trial.rain), f"the grid's {peak} mm storm becomes {at_centre.round(1)}")


def _gives_a_sound_map(change: Callable[[Scene], Scene]) -> Callable[[Trial], None]:
    return lambda trial: _require_sound(trial, trial.fit(change(trial.scene)).predict(members=2))


CHECKS: dict[str, Callable[[Trial], None]] = {
    check.__name__: check
    for check in (
        maps_have_the_documented_layout,
        a_point_does_not_depend_on_the_others_asked_for,
        quantiles_come_at_any_level,
        a_seed_fixes_the_result_whatever_the_core_count,
        a_saved_fit_opens_whole,
        readings_are_scored_and_replicated_in_mm,
        a_dry_scene_gives_a_dry_map,
        a_dry_step_in_a_wet_series_stays_dry,
        a_hole_in_the_grid_is_never_read_as_dry,
        few_gauges_give_a_warning_or_a_refusal,
        held_out_readings_do_not_reach_the_fit,
        one_wet_gauge_in_a_desert_floods_nothing,
        a_storm_between_dry_gauges_is_kept_or_warned_of,
    )
} | {f"a_sound_map_from_{change.__name__}": _gives_a_sound_map(change) for change in hard_scenes.DEGENERATE}


def check_model(model: Model | str, scene: Scene | None = None, *, checks: Any = None, **sampling: Any) -> None:
    """Hold a model to the contract of the built-in ones. An AssertionError lists every check that it fails.

    The model is fitted about 25 times, with short chains, to the scene and to awkward variants of it.

    Parameters
    ----------
    scene
        A small one with the layers that the model reads. By default a simulated storm with "radar" and a DEM.
    checks
        The names of some of the checks, as a failure gives them.
    sampling
        `draws`, `tune`, `chains` and `sampler`, as for `fit`.

    Examples
    --------
    >>> hy.check_model(hy.IDW(), scene)
    """
    model = model_from(model)
    record = simulate_storm(3, gauges=24, cells=12, steps=3).scene if scene is None else scene
    model.check_scene(record)
    names = list(CHECKS) if checks is None else np.atleast_1d(checks).tolist()
    if unknown := [name for name in names if name not in CHECKS]:
        raise InputError(f"There is no check {unknown[0]!r}. Choose from: {', '.join(CHECKS)}.")
    trial, failures = Trial(model, record, _SHORT | sampling), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        trial.rain  # noqa: B018  (a model that cannot make one map fails here, with its own traceback)
        for name in names:
            try:
                CHECKS[name](trial)
            except Exception as error:
                reason = error if isinstance(error, AssertionError) else f"{type(error).__name__}: {error}"
                failures.append(f"  {name}: {reason}")
    if failures:
        raise AssertionError("\n".join([f"{type(model).__name__} fails {len(failures)} of {len(names)}:", *failures]))
