"""Links, personal stations and totals, from their files to a saved fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from hyetos.cli import main
from hyetos.data import fingerprint
from hyetos.data.sources import coverage, link_lengths
from hyetos.data.time.intervals import intervals_of

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")

TIMES = pd.date_range("2024-05-01 01:00", periods=72, freq="h")
RAIN = np.random.default_rng(0).gamma(0.5, 2, TIMES.size).round(1)
ENDS = {"site_0_lon": [10.0, 10.1], "site_0_lat": [50.0, 50.0], "site_1_lon": [10.0, 10.2], "site_1_lat": [50.1, 50.1]}


def gauges(prefix="G"):
    places = [(f"{prefix}{k}", 10 + 0.05 * k, 50 + 0.03 * (k % 3)) for k in range(6)]
    rows = [(*place, time, rain) for place in places for time, rain in zip(TIMES, RAIN, strict=True)]
    return pd.DataFrame(rows, columns=["station", "lon", "lat", "time", "precip"])


def opensense(units="mm", **ends):
    rain = np.broadcast_to(RAIN * np.array([0.5, 1.5])[:, None], (2, 2, TIMES.size)).copy()
    coords = {name: ("cml_id", values) for name, values in (ENDS | ends).items()}
    coords |= {"cml_id": [7, 3], "sublink_id": ["a", "b"], "time": TIMES}
    coords["frequency"] = (("cml_id", "sublink_id"), np.ones((2, 2)))
    return xr.Dataset({"R": (("cml_id", "sublink_id", "time"), rain, {"units": units} if units else {})}, coords)


def totals(*spans):
    rows = [("D", 10.1, 50.05, start, end, 5.0 + k) for k, (start, end) in enumerate(spans)]
    return pd.DataFrame(rows, columns=["station", "lon", "lat", "start", "end", "precip"])


DAYS = ("2024-05-01 07:00", "2024-05-02 07:00"), ("2024-05-02 07:00", "2024-05-03 19:00")


def test_links_are_read_alike_from_every_layout(tmp_path):
    opensense().to_netcdf(tmp_path / "links.nc", engine="h5netcdf")
    long = opensense().to_dataframe().reset_index().rename(columns={"R": "R (mm)"})
    long.to_csv(tmp_path / "links.csv", index=False, sep=";", decimal=",")
    ends = pd.DataFrame({"link": [7, 3]} | dict(zip(["lon_a", "lat_a", "lon_b", "lat_b"], ENDS.values(), strict=True)))
    wide = pd.DataFrame({"time": TIMES, "7": RAIN, "3": RAIN})
    for links in (tmp_path / "links.nc", tmp_path / "links.csv", hy.read_links(wide, stations=ends)):
        scene = hy.Scene(gauges(), links=links)
        assert list(scene.links["station"].values) == ["3", "7"]
        np.testing.assert_allclose(scene.links["precip"], np.column_stack([RAIN, RAIN]))
        np.testing.assert_allclose(link_lengths(scene.links, scene.plane), [13.23, 11.12], atol=0.01)
        np.testing.assert_allclose(scene.links["x"], [10.15, 10.0])


def test_a_missing_sublink_leaves_the_other_and_rounding_errors_are_dry():
    links = opensense()
    links["R"][0, 0, 0], links["R"][1, :, 0], links["R"][1, :, 1] = np.nan, -1e-15, -9999
    np.testing.assert_allclose(hy.read_links(links)["precip"][:2], [[1.5 * RAIN[0], 0], [RAIN[1], np.nan]])


def test_ends_in_km_follow_gauges_in_metres():
    places = pd.DataFrame({"x_m": [0, 4000, 9000], "y_m": [0, 5000, 1000], "precip": [1.0, 2, 3]})
    links = pd.DataFrame({"x0_km": [1], "y0_km": [1], "x1_km": [4], "y1_km": [5], "precip": [2.0]})
    scene = hy.Scene(places, links=links)
    np.testing.assert_allclose(link_lengths(scene.links, scene.plane), [5])


@pytest.mark.parametrize(
    ("links", "note", "kept"),
    [
        (opensense(""), "has no unit", 2),
        (opensense(site_1_lat=[50.0, 50.1]), "have no length.*'7'", 1),
        (opensense(site_1_lat=[0.0, 50.1]), "an end is misplaced.*'7'", 1),
        (opensense(site_0_lat=[40.0, 50.0], site_1_lat=[40.1, 50.1]), "km from the gauges.*'7'", 1),
        (opensense().assign(R=opensense()["R"] * 12), "12 times as much rain", 2),
        (opensense().assign_coords(time=TIMES - pd.Timedelta("1h")), "one step earlier", 2),
    ],
)
def test_doubtful_links_get_a_note(links, note, kept):
    with pytest.warns(hy.DataWarning, match=note):
        assert hy.Scene(gauges(), links=links).links.sizes["station"] == kept


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"links": opensense("dBm").rename(R="rsl")}, "pycomlink"),
        ({"links": opensense().drop_vars("site_1_lat")}, "both ends"),
        ({"links": opensense(site_0_lon=[30.0, 30.1], site_1_lon=[30.0, 30.2])}, "no overlap in space"),
        ({"links": opensense(site_1_lon=[10.0, 10.1], site_1_lat=[50.0, 50.0])}, "have no length"),
        (
            {"links": opensense().assign_coords(time=pd.date_range(TIMES[0], periods=72, freq="15min"))},
            "periods differ",
        ),
        ({"totals": totals(DAYS[0], ("2024-05-02 06:00", "2024-05-03 06:00"))}, "overlap"),
        ({"totals": totals(DAYS[0][::-1])}, "end after it starts"),
        ({"totals": totals(("2023-05-01 07:00", "2023-05-02 07:00"))}, "cover none"),
        ({"totals": gauges().drop(columns="time").drop_duplicates("station")}, "no times"),
    ],
)
def test_bad_sources_are_refused(given, message):
    with pytest.raises(hy.InputError, match=message):
        hy.Scene(gauges(), **given)


def test_each_total_covers_the_steps_up_to_its_own_reading_hour():
    rows = [(f"D{h}", 10.1, 50 + h / 100, f"2024-05-0{day} 0{h}:00", 1.0) for h in (6, 9) for day in (1, 2, 3)]
    daily = pd.DataFrame(rows, columns=["station", "lon", "lat", "time", "precip"])
    scene = hy.Scene(gauges(), totals=hy.read_totals([daily, totals(*DAYS)]))
    first, stop, whole = coverage(scene.totals, intervals_of(scene.gauges))
    assert list(scene.totals["station"].values[scene.totals["gauge"]][whole]) == ["D", "D", "D6", "D6", "D9", "D9"]
    assert (list(first[whole]), list(stop[whole])) == ([7, 31, 6, 30, 9, 33], [31, 67, 30, 54, 33, 57])
    assert any("only in part" in note for note in scene.notes)
    gapped = scene.sel(time=TIMES.delete(8))
    assert list(coverage(gapped.totals, intervals_of(gapped.gauges)).whole[whole]) == [0, 1, 0, 1, 1, 1]


def test_sources_follow_the_steps_and_a_saved_fit(tmp_path):
    scene = hy.Scene(gauges(), links=opensense(), personal=gauges("P"), totals=totals(*DAYS))
    np.testing.assert_allclose(scene.aggregate("day").links["precip"][:, 0], RAIN.reshape(3, 24).sum(axis=1))
    some = scene.sel(time=TIMES[3:5], station=["G0", "G1", "G2", "G3", "G4"])
    np.testing.assert_array_equal(some.personal["precip"][:, 0], RAIN[3:5])
    with pytest.warns(hy.DataWarning, match="IDW leaves out the personal stations and the microwave links and the"):
        hy.IDW().fit(some).save(tmp_path / "fit.nc")
    loaded = hy.load(tmp_path / "fit.nc")
    assert "leaves out" in repr(loaded)
    for kind in ("links", "personal", "totals"):
        xr.testing.assert_equal(getattr(loaded.scene, kind), getattr(some, kind))
    other = hy.Scene(gauges(), links=opensense().assign(R=opensense()["R"] + 1), personal=gauges("P"))
    assert fingerprint.step_digest(other.step(0)) != fingerprint.step_digest(scene.step(0))


def test_the_command_line_takes_them_and_keeps_their_files(tmp_path, monkeypatch, capsys):
    warnings.simplefilter("always", hy.DataWarning)  # a mark would yield to the module's
    monkeypatch.chdir(tmp_path)
    gauges().to_csv("gauges.csv", index=False)
    gauges("P").to_csv("personal.csv", index=False)
    totals(*DAYS).to_csv("totals.csv", index=False)
    opensense("").to_netcdf("links.nc", engine="h5netcdf")
    command = "merge --gauges gauges.csv --links links.nc --personal personal.csv --totals totals.csv --model idw"
    command += " --read links.units=mm --time 2024-05-01T03:00 --out"

    def status(out):
        with pytest.raises(SystemExit) as stop:
            main([*command.split(), out])
        return stop.value.code

    assert status("maps.nc") == 0
    errors = capsys.readouterr().err
    assert "leaves out" in errors
    assert "no unit" not in errors
    assert [status("links.nc"), status("totals.csv")] == [2, 2]


@pytest.mark.parametrize(("name", "label"), [("openmrg_2015-07-25", "start"), ("openrainer_2022-09-17", "end")])
def test_published_links_read_as_the_prepared_ones(real_data, name, label):
    folder = real_data / "links" / name
    published = hy.read_links(folder / "links_as_published.nc", label=label)
    scenes = [hy.Scene(folder / "gauges.csv", links=links) for links in (published, folder / "links.nc")]
    np.testing.assert_allclose(*(scene.links["precip"] for scene in scenes), atol=1e-3)
