"""How the time to read grows with the rows of a table and the files of a series.

python -m benchmarks.reading [RELEASED_CHECKOUT]

With a checkout of the first release, it also gives the ratio to that.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

_TIMED = """
import json, sys, time, warnings, hyetos as hy
warnings.simplefilter("ignore")
def seconds(pattern):
    start = time.process_time()
    hy.read_gauges(pattern) if pattern.endswith("csv") else hy.read_grid(pattern).load()
    return time.process_time() - start
print(json.dumps([min(seconds(pattern) for _ in range(2)) for pattern in sys.argv[1:]]))
"""


def _table(steps, stations):
    rng = np.random.default_rng(stations[0])
    rows = pd.MultiIndex.from_product([stations, pd.date_range("2020", periods=steps, freq="h")], names=["id", "time"])
    table = rows.to_frame(index=False).eval("lon = 7 + id / 1000").assign(lat=50.0)
    return table.assign(precip=(rng.gamma(0.5, 2, len(table)) * (rng.random(len(table)) < 0.2)).round(1))


def write_inputs(folder, size):
    """A pattern for each kind of input, whose rows or files are in proportion to `size`."""
    folder.mkdir()
    _table(500 * size, range(100)).to_csv(folder / "long.csv", index=False)
    rain, axis = np.random.default_rng(0).gamma(0.5, 2, (1, 100, 100)).astype("float32"), np.arange(100) / 100
    shape = {"count": 1, "height": 100, "width": 100, "dtype": "float32", "crs": "EPSG:4326"}
    for k, day in enumerate(pd.date_range("2020", periods=20 * size)):
        _table(200, [k]).to_csv(folder / f"station{k}.csv", index=False)
        coords = {"time": [day], "lat": axis, "lon": axis}
        xr.DataArray(rain, coords, list(coords), "precip").to_netcdf(folder / f"{day:%Y%m%d}.nc", engine="h5netcdf")
        with rasterio.open(folder / f"{day:%Y%m%d}.tif", "w", transform=rasterio.Affine.scale(0.01), **shape) as file:
            file.write(rain)
    patterns = {"rows": "long.csv", "tables": "station*.csv", "netCDF": "*.nc", "GeoTIFF": "*.tif"}
    return {kind: str(folder / pattern) for kind, pattern in patterns.items()}


def seconds(checkout, patterns):
    command, env = [sys.executable, "-c", _TIMED, *patterns], os.environ | {"PYTHONPATH": str(checkout)}
    return np.array(json.loads(subprocess.check_output(command, cwd=checkout, env=env)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        few, many = (write_inputs(Path(scratch) / str(size), size) for size in (1, 10))
        small, large = seconds(Path(__file__).parents[1], [*few.values(), *many.values()]).reshape(2, -1)
        released = seconds(Path(sys.argv[1]).resolve(), many.values()) if sys.argv[1:] else np.nan * large
    for kind, one, ten, theirs in zip(many, small, large, released, strict=True):
        print(f"{kind:8} {ten:5.2f} s, {ten / one:4.1f} times a tenth of it, {ten / theirs:.2f} of the release's")
