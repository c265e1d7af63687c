"""The process that compiles a sampler must draw what those that load it from the cache draw."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from hyetos.fitting.registry import MODELS, model_class

SCRIPT = """
import sys, warnings, hyetos as hy
from hyetos.fitting.contracts import model_from
warnings.simplefilter("ignore")
for gauges in (20, 50):
    scene = hy.datasets.simulate_storm(4, gauges=gauges, cells=12, steps=2).scene
    rain = model_from(sys.argv[1]).fit(scene, seed=1, chains=1, draws=60, tune=30).predict(members=2)
    print(float(rain["precip"].astype(float).sum()))
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if model_class(name).bayesian])
def test_a_seed_repeats_after_the_run_that_compiled(name, tmp_path):
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    first, second = (subprocess.check_output([sys.executable, "-c", SCRIPT, name], **options) for _ in range(2))
    assert first == second and len(first.split()) == 2
