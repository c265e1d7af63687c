"""Public scenes, which are downloaded once."""

import os
from pathlib import Path

import pooch

from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.grids.series import read_grid
from hyetos.data.scene import Scene
from hyetos.errors import InputError

_HOST = "https://raw.githubusercontent.com"
_OPENSENSE = "OpenSenseAction/opensense_example_data/e7bcf2c7507661019610f174b233619b03ef5071"
_MERGEPLG = "OpenSenseAction/mergeplg/dd380b1ed9b5b6bd38fdb3dfdfcca1659ceb8128/tests/test_data"
_FILES = {
    "openmrg_rad_8d.nc": (f"{_OPENSENSE}/OpenMRG", "b0715622d407f379dc58970d831390ec6ecbe5bc3eab32f8d48ad2305d508a6b"),
    "openmrg_municp_gauge_8d.nc": (
        f"{_OPENSENSE}/OpenMRG",
        "3b67b0a87582067d2d9ae08121e06e4d775f8fe89dbca96521ba0ada43782ec1",
    ),
    "openmrg_smhi_gauge_8d.nc": (
        f"{_OPENSENSE}/OpenMRG",
        "137c26367662870df60c5d4e8432d208b095d00d7b0687af1da9c3458a303d8e",
    ),
    "openrainer_gauges_8d.nc": (
        f"{_OPENSENSE}/OpenRainER",
        "2ebfdd88011ce62aded27008b0d3b185cf9f3db30c26d8524d47a72244b1130f",
    ),
    "radolan_rain_gauge_data.csv": (_MERGEPLG, "cf3b5a2e2c030af3cf8788f20f069491840fde42b618bbdff9dbc0602fc13f9b"),
    "radolan_ry_data_compressed.nc": (_MERGEPLG, "1c2e0575659f39f7d16dd205099a46747fa215ddf1bd17ca5fcdad4c24c09808"),
}


def openmrg() -> Scene:
    """Gothenburg, 22 to 29 July 2015: 191 hours of 11 gauges and a 2 km radar. 1.4 MB, CC BY-SA 4.0.

    Examples
    --------
    >>> hy.datasets.openmrg().gauges.sizes["station"]
    11
    """
    gauges = read_gauges([_fetch("openmrg_municp_gauge_8d.nc"), _fetch("openmrg_smhi_gauge_8d.nc")], period="1h")
    scene = Scene(gauges, {"radar": read_grid(_fetch("openmrg_rad_8d.nc"), period="1h").load()})
    credit = "OpenMRG (Andersson et al. 2022, SMHI), doi:10.5281/zenodo.6673750, as cut by OpenSense; CC BY-SA 4.0"
    return _credited(scene, credit)


def openrainer() -> Scene:
    """Emilia-Romagna, 14 to 21 August 2022: 191 hours of 287 gauges, without a grid. 0.1 MB, CC BY 4.0.

    Examples
    --------
    >>> hy.datasets.openrainer().gauges.sizes["station"]
    287
    """
    gauges = read_gauges(_fetch("openrainer_gauges_8d.nc"), period="1h").dropna("station", how="all")
    credit = "OpenRainER (Covi and Roversi, ARPAE-SIMC), doi:10.5281/zenodo.10593848, as cut by OpenSense; CC BY 4.0"
    return _credited(Scene(gauges), credit)


def germany() -> Scene:
    """Germany, the hour to 09:50 UTC on 23 August 2021: 1,142 gauges and the unadjusted 1 km radar. 3.3 MB.

    Examples
    --------
    >>> hy.datasets.germany().gauges.sizes["station"]
    1142
    """
    radar = read_grid(_fetch("radolan_ry_data_compressed.nc"), shift="5min", period="1h+50min").load()
    credit = "Deutscher Wetterdienst (RADOLAN RY, summed to an hour); gauges from the tests of mergeplg (OpenSense)"
    return _credited(Scene(_fetch("radolan_rain_gauge_data.csv"), {"radar": radar}), credit)


def _credited(scene: Scene, credit: str) -> Scene:
    return scene.replace(notes=[*scene.notes, f"Data: {credit}."])


def _fetch(name: str) -> Path:
    """A file from the cache, which the variable HYETOS_CACHE may move. One that is absent or damaged is downloaded."""
    folder, checksum = _FILES[name]
    cache, url = (
        Path(os.environ.get("HYETOS_CACHE") or pooch.os_cache("hyetos")).expanduser(),
        f"{_HOST}/{folder}/{name}",
    )
    try:
        return Path(pooch.retrieve(url, f"sha256:{checksum}", name, cache))
    except OSError as error:
        raise InputError(
            f"Cannot download {name} ({type(error).__name__}). Check the network, or fetch {url} elsewhere and put it "
            f"in {cache}. The simulators in hyetos.datasets need no network."
        ) from error
    except ValueError as error:
        raise InputError(f"The download of {url} has the wrong checksum, so it was not kept. Try again.") from error
