"""Held-out scores of the inverse-distance family and the raw radar.

python -m benchmarks.ridw
"""

import pandas as pd

import hyetos as hy
from benchmarks.protocol import validate


def scores(model, name):
    result = validate(model, name)
    rows = result.predictions
    inside = rows["observed"].between(rows["lower"], rows["upper"]).mean() if rows["lower"].notna().any() else None
    return {**result.scores[["rmse", "crps", "cover90"]], "inside": inside}


if __name__ == "__main__":
    single = {name: name for name in ("raw", "idw", "ridw", "dridw")}
    series = {"stridw": "stridw", "stridw, power 2": hy.STRIDW(power=2)}
    for name, models in {"nrw": single | series, "germany": single}.items():
        table = pd.DataFrame({label: scores(model, name) for label, model in models.items()}).T
        print(name, table.astype(float).round(3).to_string(), sep="\n", flush=True)
