from functools import cache

import numpy as np
import pandas as pd
import pytest

import hyetos as hy
from hyetos.datasets.satellites import simulate_swaths
from hyetos.diagnostics.pixel_validation import hide, pixel_folds
from hyetos.models.satellites.model import SatelliteMerger

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")

MODEL, QUICK = SatelliteMerger(pp_knots=25), {"draws": 60, "tune": 50, "chains": 1}


@cache
def scene():
    """One grid and one swath of scattered pixels."""
    tmi, amsu = simulate_swaths(1, rows=30, columns=45).scene.grids.values()
    table = amsu.to_dataframe("precip").dropna().reset_index().rename(columns={"x": "lon", "y": "lat"})
    return hy.Scene(None, {"tmi": tmi}, swaths={"amsu": table.assign(station=table.index)})


def test_a_place_is_hidden_from_every_sensor_at_once():
    sensors = MODEL.sensors(scene())
    held = {s.name: own == 0 for s, own in zip(sensors, pixel_folds(sensors, 4, np.random.default_rng(0)), strict=True)}
    for sensor, left in zip(sensors, MODEL.sensors(hide(scene(), held)), strict=True):
        assert left.present.size == pytest.approx(0.75 * sensor.present.size, rel=0.08)
        assert all((left.covering(one.places(np.flatnonzero(held[one.name]))) < 0).all() for one in sensors)
    assert MODEL.sensors(scene())[1].present.size == sensors[1].present.size


def test_held_out_pixels_do_not_reach_the_fit():
    def first_fold(scene):
        rows = hy.cross_validate(MODEL, scene, 2, hold_out="pixels", draws=10, tune=10, chains=1).predictions
        return rows[rows["fold"] == 0]

    clean, tmi = first_fold(scene()), scene().grids["tmi"].copy(deep=True)
    for pixel in clean[clean["sensor"] == "tmi"].itertuples():
        tmi.loc[pixel.y, pixel.x] = 77.0
    spoilt = first_fold(hy.Scene(None, {"tmi": tmi}, swaths=scene().swaths))
    assert (spoilt["observed"] == 77).sum() > 300
    pd.testing.assert_frame_equal(clean[["mean", "sd", "prob_wet"]], spoilt[["mean", "sd", "prob_wet"]])


@pytest.mark.parametrize(("hold_out", "least"), [("pixels", 0.0), ("wet_pixels", 0.1)])
def test_each_pixel_is_scored_once_and_the_intervals_cover(hold_out, least):
    result = hy.cross_validate(MODEL, scene(), 3, hold_out=hold_out, **QUICK)
    counts = [int((sensor.precip >= least).sum()) for sensor in MODEL.sensors(scene())]
    assert result.sensor_scores["n"].to_dict() == dict(zip(["tmi", "amsu"], counts, strict=True))
    assert result.scores["cover90"] == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / sum(counts)))
    assert "amsu" in repr(result)


@pytest.mark.parametrize(
    ("model", "folds", "hold_out", "message"),
    [("raw", 5, "pixels", "SatelliteMerger"), (MODEL, "loo", "pixels", "whole number"), (MODEL, 5, "cells", "unknown")],
)
def test_bad_requests_are_refused(model, folds, hold_out, message):
    with pytest.raises(hy.InputError, match=message):
        hy.cross_validate(model, scene(), folds, hold_out=hold_out)
