"""Writes the files that later releases must open. Run it under the release: python make_files.py FOLDER"""

import shutil
import sys
import warnings
from pathlib import Path

import hyetos as hy

SHORT = {"seed": 1, "draws": 12, "tune": 40, "chains": 2}
MODELS = {
    "censored": hy.CensoredField(),
    "kriging": hy.KrigingBlend(),
    "kriging-published": hy.KrigingBlend.published(),
    "fusion": hy.RobustFusion(),
    "fusion-published": hy.RobustFusion.published(errors="TT"),
    "satellites": hy.SatelliteMerger(pp_knots=12, max_terms=6),
    "moisture-flux": hy.MoistureFlux(),
    "varying-bias": hy.VaryingBias(),
    "ked": hy.KED(),
}


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    series = hy.datasets.simulate_storm(3, gauges=20, cells=8, steps=3).scene
    for name, model in MODELS.items():
        fit = model.fit(series if name in ("varying-bias", "ked") else series.sel(time=series.times[0]), **SHORT)
        fit.save(folder / f"fit-{name}.nc")
        hy.write(fit.predict(members=2), folder / f"rain-{name}.nc")
    for name in ("merged.nc", "merged.zarr"):
        hy.merge(hy.KrigingBlend(), series, folder / name, members=2, **SHORT)
    shutil.make_archive(str(folder / "merged.zarr"), "zip", folder / "merged.zarr")
    shutil.rmtree(folder / "merged.zarr")
    rain = hy.load(folder / "fit-kriging.nc").predict()
    hy.write(rain, folder / "rain-kriging.tif")
    hy.write(rain, folder / "rain-kriging.csv")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
