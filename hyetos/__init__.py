"""Bayesian rainfall maps from gauges, radar, satellites and terrain.

The examples of all names start from these lines. An argument called `scene`, `model` or `fit` is such an object,
`seed` fixes the random draws, and `progressbar` shows the progress.

>>> import numpy as np
>>> import hyetos as hy
>>> hours, truth = hy.datasets.simulate_storm(gauges=30, cells=20, steps=4)
>>> scene = hours.sel(time="2000-06-01 12:00")
>>> fit = hy.CensoredField().fit(scene, seed=1)
>>> rain = fit.predict(members=50)
>>> rain["precip"].dims
('time', 'member', 'y', 'x')
"""

import functools as _functools

from hyetos.caches import provide_caches as _provide_caches

__version__ = "0.1.0"
_provide_caches()


@_functools.cache
def _names() -> tuple:
    """They are in __init__.pyi, where editors see them. They load on first use, so the command line answers at once."""
    import lazy_loader

    return lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    load, _, public = _names()
    return public if name == "__all__" else load(name)


def __dir__() -> list[str]:
    return _names()[1]()
