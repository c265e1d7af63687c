"""`KrigingBlend` above its highest gauges: with the elevation slope held level, and with it carried on."""

import warnings
from unittest.mock import patch

import numpy as np

import hyetos as hy
from benchmarks.protocol import load_scene, wettest
from hyetos.models.kriging import design

MARGINS = {"held level": design.EXTRAPOLATION, "carried on": 1e9}


def highest_fifth(name):
    scene = wettest(load_scene(name), 6)
    heights = scene.layer("elevation", scene.gauge_sites)
    held = scene.gauges["station"].values[heights > np.nanquantile(heights, 0.8)]
    return hy.cross_validate("kriging", scene, [held], chains=1).scores["crps"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hy.DataWarning)
    pentad = load_scene("valparaiso").aggregate("pentad").sel(time="1983-07-06")
    for label, margin in MARGINS.items():
        with patch.object(design, "EXTRAPOLATION", margin):
            peak = hy.KrigingBlend().fit(pentad, seed=1).predict()["precip_mean"].max()
            scores = ", ".join(f"{name} {highest_fifth(name):.2f}" for name in ("colorado", "sic97", "valparaiso"))
        print(f"{label}: largest mean {peak:.0f} mm, largest reading {np.nanmax(pentad.readings):.0f}; CRPS {scores}")
