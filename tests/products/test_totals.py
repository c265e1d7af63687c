import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import hyetos as hy
from hyetos.archive import stores
from hyetos.datasets.storm import simulate_storm

pytestmark = pytest.mark.filterwarnings(
    "ignore::hyetos.ConvergenceWarning", "ignore:The CRS of the catchments", "ignore:The members of"
)

QUICK = {"seed": 3, "draws": 20, "tune": 20, "chains": 1}
BASIN = {"west": shapely.box(460e3, 5510e3, 495e3, 5560e3)}


@cache
def scene():
    """Eight hours from 11:00, so two whole periods of three hours, with an hour left at each end."""
    return simulate_storm(1, gauges=20, cells=8, steps=8).scene


@cache
def rain():
    return hy.KrigingBlend().fit(scene(), **QUICK).predict(members=12)


def opened(path):
    return xr.load_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf")


def test_totals_are_summarised_from_the_summed_members():
    totals = hy.accumulate(rain().assign(prob_exceed=hy.exceedance(rain(), [2, 5])), "3h")
    assert totals.indexes["time"].hour.tolist() == [15, 18] == totals["time_end"].dt.hour.values.tolist()
    assert totals["time_start"].dt.hour.values.tolist() == [12, 15]
    steps, last = rain().isel(time=slice(4, 7)), totals.isel(time=1)
    members = steps["precip"].values.sum(axis=0, dtype=float)
    expected = {
        "precip": members,
        "precip_mean": steps["precip_mean"].values.sum(axis=0),
        "precip_sd": members.std(axis=0),
        "precip_quantile": np.quantile(members, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="hazen"),
        "prob_wet": (members > 0).mean(axis=0),
        "prob_exceed": [(members > amount).mean(axis=0) for amount in (2, 5)],
        "rhat_max": steps["rhat_max"].max(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(last[name], values, rtol=1e-5, atol=1e-6, err_msg=name)
    assert totals["precip_sd"].attrs == rain()["precip_sd"].attrs and totals["precip"].dims == rain()["precip"].dims


def test_catchments_may_be_taken_before_or_after_summing():
    before = hy.accumulate(hy.catchment_totals(rain(), BASIN, thresholds=[3]), "all")
    after = hy.catchment_totals(hy.accumulate(rain(), "all"), BASIN, thresholds=[3])
    xr.testing.assert_allclose(before, after)
    assert before["time_end"] - before["time_start"] == pd.Timedelta(hours=8)


def test_a_file_gives_the_same_totals_and_they_can_be_written(tmp_path):
    hy.write(rain(), tmp_path / "steps.nc")
    with xr.open_dataset(tmp_path / "steps.nc", engine="h5netcdf") as steps:
        hy.write(hy.accumulate(steps.isel(time=slice(None, None, -1)), "3h"), tmp_path / "totals.nc")
    written, totals = opened(tmp_path / "totals.nc"), hy.accumulate(rain(), "3h")
    xr.testing.assert_equal(written[list(totals.data_vars)], totals)
    assert (written["time_bnds"].diff("nv") == pd.Timedelta(hours=3)).all()


def test_a_total_that_lacks_a_step_is_missing():
    totals = hy.accumulate(rain().drop_isel(time=2), "3h")
    for name in ("precip_mean", "precip_sd", "precip_quantile", "prob_wet", "precip"):
        assert totals[name][0].isnull().all() and totals[name][1].notnull().all()


def test_summing_warns_unless_members_are_whole_histories():
    with pytest.warns(hy.DataWarning, match="kriging are independent from step to step.*space-time"):
        hy.accumulate(rain(), "3h")
    with pytest.warns(hy.DataWarning, match="no members"):
        means = hy.accumulate(rain().drop_dims("member"), "3h")
    assert "precip_mean" in means and not {"precip_sd", "prob_wet", "quantile"} & set(means.variables)
    with warnings.catch_warnings(action="error"):
        hy.accumulate(rain().assign_attrs(member_kind="whole histories"), "3h")


@pytest.mark.parametrize(
    ("steps", "period", "message"),
    [
        ([0, 1], "30min", "several"),
        ([0, 1], "1D", "no whole period"),
        ([0, 2], "all", "unbroken"),
        ([1, 1], "2h", "once"),
    ],
)
def test_periods_that_the_steps_cannot_make_are_refused(steps, period, message):
    with pytest.raises(hy.InputError, match=message):
        hy.accumulate(rain().isel(time=steps), period)


@pytest.mark.parametrize("name", ["rain.nc", "rain.zarr"])
def test_merged_totals_equal_those_of_a_prediction(tmp_path, name):
    with pytest.warns(hy.DataWarning, match="independent"):
        summary = hy.merge(
            "kriging", scene(), tmp_path / name, total="3h", members=12, thresholds=[3], catchments=BASIN, **QUICK
        )
    assert "2 total(s) merged" in str(summary)
    totals, written = hy.accumulate(rain(), "3h"), opened(tmp_path / name)
    totals = totals.merge(hy.catchment_totals(totals, BASIN, thresholds=[3]), compat="override")
    totals["prob_exceed"] = hy.exceedance(totals, [3])
    xr.testing.assert_equal(written[list(totals.data_vars)], totals)


@pytest.mark.filterwarnings("ignore:The prediction has no members", "ignore:.*are missing")
def test_a_total_with_a_failed_or_absent_step_fails_and_is_resumed(tmp_path):
    out, gauges = tmp_path / "rain.zarr", scene().gauges.copy(deep=True)
    gauges["precip"][2:4] = np.nan
    summary = hy.merge("idw", hy.Scene(gauges, scene().grids, scene().dem), out, total="3h", seed=1)
    assert ["T14:00" in reason for reason in summary.failed.values()] == [True]
    assert opened(out)["status"].values.tolist() == [stores.FAILED, stores.DONE]
    with pytest.raises(hy.InputError, match="differs in its total"):
        hy.merge("idw", scene(), out, total="2h", resume=True)
    summary = hy.merge("idw", scene(), out, total="3h", resume=True)
    assert (summary.merged, summary.kept) == (1, 1)
    xr.testing.assert_equal(
        opened(out)["precip_mean"], hy.accumulate(hy.IDW().fit(scene()).predict(), "3h").precip_mean
    )
    with pytest.raises(hy.InputError, match=r"other rain.*T15"):
        hy.merge("idw", hy.Scene(gauges, scene().grids, scene().dem), out, total="3h", resume=True)
    gap = hy.merge("idw", scene(), tmp_path / "gap.nc", time=scene().times.delete(2), total="3h")
    assert gap.merged == 1 and "lack" in gap.failed[scene().times[3]]
