"""Links, personal stations and longer totals: scores at held-out gauges with and without them, beside mergeplg."""

import argparse
import contextlib
import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import hyetos as hy
from benchmarks.protocol import DATA
from benchmarks.timing import timed
from hyetos.data.sites import Sites
from hyetos.data.sources import along_links, link_lengths
from hyetos.diagnostics.folds import make_folds
from hyetos.diagnostics.scores import summarise

SHOWN = ["n", "rmse", "crps", "cover90", "bias_percent"]
FLAGS = ["faulty_zero", "high_influx", "station_outlier"]
OPENRAINER_DAYS = slice("2022-08-17 07:00", "2022-08-20 06:00")  # they hold all hours with 30 wet gauges
LIMA_DAYS = slice("2015-01-26 13:00", "2015-02-05 12:00")
# The gauges' folder, whether there is a radar, and the fewest wet gauges of a scored step.
LINK_SETS = {
    "openmrg_2015-07-25": ("links/openmrg_2015-07-25", True, 5),
    "openrainer_2022-09-17": ("links/openrainer_2022-09-17", True, 30),
    "openrainer_2022-08": ("openrainer_gauges_2022-08", False, 30),
}


def link_scene(name):
    folder, has_radar, _ = LINK_SETS[name]
    grids = {"radar": hy.read_grid(DATA / folder / "radar.nc").load()} if has_radar else {}
    return hy.Scene(DATA / folder / "gauges.csv", grids, links=DATA / "links" / name / "links.nc")


def wet_times(scene, fewest, every=1):
    return scene.times[(scene.readings > 0).sum(axis=1) >= fewest][::every]


def with_and_without(model, cases, times):
    """Each case is a scene and its folds."""

    def predictions(keep):
        given = ((scene if keep else scene.replace(sources={}), folds) for scene, folds in cases)
        return pd.concat(hy.cross_validate(model, *case, time=times).predictions for case in given)

    rows, crps = {}, []
    for label, keep in {"without": False, "with": True}.items():
        seconds, found = timed(partial(predictions, keep))
        rows[label] = dict(summarise(found)[SHOWN]) | {"CPU s": seconds}
        crps.append(found.groupby("time")["crps"].sum())
    print(pd.DataFrame(rows).T.round(4))
    change = (crps[1] - crps[0]) / crps[0].mean()
    print(f"CRPS {change.mean():+.1%} ± {change.sem():.1%}, by the spread over the steps", flush=True)


def mergeplg_map(method, step, built):
    """mergeplg's map from gauges and links, with the variogram of the accuracy table. `built` keeps its set-up."""
    import mergeplg

    grid, gauges, time = step.field("radar"), step.observations(), {"time": step.times[0]}
    cells, links = Sites.of_grid(grid, step.plane), step.links.isel(time=0)
    links = links.isel(station=np.isfinite(links["precip"].values))

    def places(sites, dims, names, shape=-1):
        columns = [*(1000 * sites.xy.T), *sites.lonlat.T]
        return {name: (dims, column.reshape(shape)) for name, column in zip(names, columns, strict=True)}

    axes = {name: np.arange(size) for name, size in zip("yx", grid.shape, strict=True)}
    coords = places(cells, ("y", "x"), ("x_grid", "y_grid", "lon", "lat"), grid.shape) | axes | time
    radar, names = xr.DataArray(grid.values.astype(float), coords, ("y", "x")), ("x", "y", "lon", "lat")
    coords = places(gauges.sites, "id", names) | {"id": gauges.station} | time
    readings = xr.DataArray(gauges.precip.copy(), coords, "id")
    coords = {"cml_id": links["station"].values, "length": ("cml_id", 1000 * link_lengths(links, step.plane))} | time
    for prefix, share in {"site_0_": 0.0, "site_1_": 1.0, "": 0.5}.items():
        coords |= places(along_links(links, step.plane, slice(None), share), "cml_id", [prefix + n for n in names])
    paths = xr.DataArray(links["precip"].values.copy(), coords, "cml_id")
    variogram = {"variogram_model": "spherical", "variogram_parameters": {"sill": 1.0, "range": 30_000, "nugget": 0.3}}
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        if method not in built:
            built[method] = getattr(mergeplg.merge, method)(
                radar, ds_cmls=paths, ds_gauges=readings, nnear=12, **variogram
            )
        return grid.copy(data=built[method](radar, da_cmls=paths, da_gauges=readings)["rainfall"].values)


def links(model, name, every):
    scene = link_scene(name)
    with_and_without(model, [(scene, 5)], wet_times(scene, LINK_SETS[name][2], every))


def mergeplg_accuracy(model, name, every):
    scene = link_scene(name)
    for method in ("MergeDifferenceOrdinaryKriging", "MergeKrigingExternalDrift"):
        errors = []
        for held in make_folds(scene, 5, 1, 0):
            built = {}
            for time in wet_times(scene, LINK_SETS[name][2], every):
                step = scene.sel(time=time)
                rest = step.take_stations(np.setdiff1d(np.arange(step.readings.size), held))
                errors += list(
                    step.gauge_sites[held].sample(mergeplg_map(method, rest, built)) - step.readings[0, held]
                )
        print(f"{method}: RMSE {np.sqrt(np.nanmean(np.square(errors))):.4f}", flush=True)


def speed(model, name, every):
    """A fit and a map of the wettest step. The jobs take turns, and each one's best of three runs counts."""
    scene = link_scene(name)
    step = scene.step(np.nansum(scene.readings, axis=1).argmax())
    jobs = {
        "mergeplg's block KED": lambda: mergeplg_map("MergeKrigingExternalDrift", step, {}),
        "the same, once it is set up": partial(mergeplg_map, "MergeKrigingExternalDrift", step, {}),
        "four chains, the default": lambda: model.fit(step, seed=0).predict(),
        "one chain, as in the scores": lambda: model.fit(step, seed=0, **model.fold_defaults).predict(),
    }
    seconds = pd.DataFrame([{label: timed(job)[0] for label, job in jobs.items()} for _ in range(3)]).min()
    print(pd.DataFrame({"CPU s": seconds, "ratio": seconds / seconds.iloc[0]}).round(2))


def amsterdam():
    """Every fifth reference pixel stands for an official gauge. The others are one fold."""
    folder = DATA / "personal" / "amsterdam_2017-09"
    scene = hy.Scene(folder / "reference.csv", personal=folder / "gauges.csv")
    return scene, [[name for k, name in enumerate(scene.gauges["station"].values) if k % 5]]


def personal(model, name, every):
    scene, folds = amsterdam()
    with_and_without(model, [(scene, folds)], wet_times(scene, 5, every))


def flags(model, name, every):
    """Our distrust against the published PWSQC flags, over the hours that both judged."""
    scene, (held,) = amsterdam()
    scene = scene.sel(station=np.setdiff1d(scene.gauges["station"], held))
    rows = hy.diagnostics.distrust(model.fit(scene, seed=0, **model.fold_defaults)).set_index(["station", "time"])
    published = xr.load_dataset(DATA / "personal" / "amsterdam_2017-09" / "pwsqc_flags.nc")
    published = published.rename(id="station").to_dataframe(["station", "time"])
    rows = rows.join(published[FLAGS], how="inner")
    # A zero can be wrong only where it rains.
    rows = rows[rows.index.get_level_values("time").isin(wet_times(amsterdam()[0], 15))]
    table = {}
    for flag, part in {flag: rows[rows[flag] >= 0] for flag in FLAGS}.items():
        part = part[part["precip"] == 0] if flag == "faulty_zero" else part
        theirs, ours = part[flag] == 1, part["probability"] > 0.5
        ranks = part["probability"].rank(pct=True)
        table[flag] = {
            "hours": len(part),
            "flagged": theirs.sum(),
            "distrusted": ours.sum(),
            "both": (theirs & ours).sum(),
            "AUC": 0.5 + ranks[theirs].mean() - ranks[~theirs].mean(),
        }
    print(pd.DataFrame(table).T.round(2))


def daily_totals(gauges, hour):
    """Rows of the complete days that end at this hour."""
    days = gauges["precip"].to_pandas().resample("24h", offset=f"{hour}h", closed="right", label="right")
    rows = days.sum(min_count=24).rename_axis(index="end").stack().dropna().rename("precip").reset_index()
    places = pd.DataFrame({"lon": gauges["x"].to_series(), "lat": gauges["y"].to_series()})
    return rows.assign(start=rows["end"] - pd.Timedelta(days=1)).join(places, on="station")


def totals(model, name, every):
    """OpenRainER: each fifth of the gauges is held out in turn, and three in four of the others are daily."""
    if name == "lima":
        hourly = hy.read_gauges(DATA / "lima_2014" / "gauges_hourly.csv").sel(time=LIMA_DAYS)
        scene = hy.Scene(hourly, totals=hy.read_totals(DATA / "lima_2014" / "gauges.csv", shift="12h"))
        return with_and_without(hy.SpaceTimeField(), [(scene, 3)], wet_times(scene, 3, every))
    whole = hy.Scene(DATA / "openrainer_gauges_2022-08" / "gauges.csv")
    whole, cases = whole.sel(time=OPENRAINER_DAYS), []
    for fold in range(5):
        turn = (np.arange(whole.readings.shape[1]) - fold) % 5
        hourly, daily = (whole.gauges.isel(station=part) for part in (turn < 2, turn >= 2))
        cases.append(
            (hy.Scene(hourly, totals=daily_totals(daily, 6)), [list(whole.gauges["station"].values[turn == 0])])
        )
    return with_and_without(hy.SpaceTimeField(), cases, wet_times(whole, 30, every))


JOBS = {job.__name__: job for job in (links, mergeplg_accuracy, speed, personal, flags, totals)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("name", nargs="?", default=next(iter(LINK_SETS)), help="the data set, where a job has several")
    parser.add_argument("--series", action="store_true", help="SpaceTimeField, not CensoredField")
    parser.add_argument("--every", type=int, default=1, help="score every n-th wet step")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hy.DataWarning)
    JOBS[arguments.job](
        hy.SpaceTimeField() if arguments.series else hy.CensoredField(), arguments.name, arguments.every
    )
