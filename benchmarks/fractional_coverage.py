"""SOE and DOE against inverse distance squared on OpenRainER, in the tables of Seo (1998)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import hyetos as hy
from benchmarks.protocol import validate
from hyetos.diagnostics.reductions import percent_reductions
from hyetos.fitting.prediction import Prediction


@dataclass(frozen=True, kw_only=True, repr=False)
class NearestIDW(hy.IDW):
    """The paper's own rival: the 15 nearest gauges, truncated like SOE and DOE."""

    def predict_sites(self, scene, groups, sites, request):
        gauges = scene.observations()
        distance, nearest = KDTree(gauges.sites.xy).query(sites.xy, k=15)
        mean = np.average(gauges.precip[nearest], axis=1, weights=1 / (distance**2 + 1e-12))
        return Prediction(np.where(mean < gauges.resolution, 0, mean))


def main():
    models = {"IDW": hy.IDW(), "IDW, 15 nearest": NearestIDW(), "SOE": hy.SOE(), "DOE": hy.DOE()}
    results = {name: validate(model, "openrainer") for name, model in models.items()}
    scores = pd.DataFrame({name: result.scores for name, result in results.items()}).T
    print(scores[["n", "rmse", "crps", "brier", "cover90"]].round(3).to_string())
    for reference in ("IDW", "IDW, 15 nearest"):
        for by in ("amount", "distance"):
            tables = {name: percent_reductions(results[name], results[reference], by) for name in ("SOE", "DOE")}
            print(f"\nPercent reduction from {reference}\n{pd.concat(tables, axis=1).round(1).to_string()}")


if __name__ == "__main__":
    main()
