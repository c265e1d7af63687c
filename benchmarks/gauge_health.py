"""How much of the real gauges' records is flagged, and how many faults planted in them are found."""

import time

import numpy as np
import pandas as pd

from benchmarks.protocol import load_scene
from hyetos.models.space_time.health import STATES, screen

# The steps that a planted spell lasts, and the steps in a day.
RECORDS = {"lima": (60, 1), "valparaiso": (60, 1), "nrw": (47, 24), "openrainer": (120, 24)}
FEWEST_WET = 10


def planted(readings, fault, day, factor=3):
    """A gauge's whole record as it would read with the fault."""
    return {
        "stuck at zero": 0 * readings,
        "reading high": factor * readings,
        "reading low": (readings / factor).round(1),
        "early": np.append(readings[day:], np.full(day, np.nan)),
        "late": np.append(np.full(day, np.nan), readings[:-day]),
    }[fault]


def found(scene, fault, length, day, rng, factor=3):
    """Plant the fault in a tenth of the gauges at a time, in about 30 spells with `FEWEST_WET` wet readings or more.

    A spell is found if it has flags on most of the readings that the fault changed, and named if they are right.
    """
    outcomes, clean = [], screen(scene)
    wet = pd.DataFrame(scene.readings > 0).rolling(length).sum().to_numpy()[length - 1 :]
    eligible = np.flatnonzero((wet >= FEWEST_WET).any(axis=0) & ~clean.any(axis=0))
    for _ in range(max(1, 30 // (scene.readings.shape[1] // 10))):
        readings = scene.readings.copy()
        gauges = rng.permutation(eligible)[: readings.shape[1] // 10]
        for gauge in gauges:
            start = rng.choice(np.flatnonzero(wet[:, gauge] >= FEWEST_WET))
            spell = slice(start, start + length)
            readings[spell, gauge] = planted(readings[:, gauge], fault, day, factor)[spell]
        states = screen(scene.replace(gauges=scene.gauges.copy(data={"precip": readings})))
        for gauge in gauges:
            flags = states[np.abs(readings - scene.readings)[:, gauge] > 0, gauge]
            outcomes.append([2 * hits.sum() > flags.size for hits in (flags > 0, flags == STATES.index(fault))])
    return "{} ({}) of {}".format(*np.sum(outcomes, axis=0), len(outcomes))


def table():
    rows = {}
    for name, (length, day) in RECORDS.items():
        scene, rng = load_scene(name), np.random.default_rng(1)
        states = screen(scene)
        start = time.process_time()
        screen(scene)
        rows[name] = {
            "CPU seconds": round(time.process_time() - start, 2),
            "readings flagged": f"{(states > 0).sum() / np.isfinite(scene.readings).sum():.2%}",
            "gauges flagged": f"{states.any(axis=0).sum()} of {states.shape[1]}",
        } | {fault: found(scene, fault, length, day, rng) for fault in STATES[1:]}
        rows[name]["reading ten times high"] = found(scene, "reading high", length, day, rng, 10)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    print(table().to_string())
