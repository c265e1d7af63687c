import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

import hyetos as hy
from hyetos.datasets import public as datasets

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A folder that a local server offers in place of the public host. The cache starts empty."""
    (folder := tmp_path / "mirror").mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("HYETOS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def stop():
        server.shutdown()
        server.server_close()

    yield folder, stop
    stop()


@pytest.mark.parametrize(
    ("name", "prepared", "credit"),
    [
        ("openmrg", "openmrg_2015-07", "SMHI"),
        ("openrainer", "openrainer_gauges_2022-08", "ARPAE"),
        ("germany", "germany_2021-08-23", "Wetterdienst"),
    ],
)
def test_a_set_is_downloaded_once_and_matches_its_prepared_form(name, prepared, credit, mirror, real_data):
    folder, stop = mirror
    for file, (path, _) in datasets._FILES.items():
        (folder / path).mkdir(parents=True, exist_ok=True)
        shutil.copy(real_data / "originals" / file, folder / path)
    getattr(datasets, name)()
    stop()
    scene, expected = getattr(datasets, name)(), hy.read_gauges(real_data / prepared / "gauges.csv")["precip"]
    assert scene.gauges["precip"].shape == expected.shape and credit in scene.notes[-1]
    np.testing.assert_allclose(scene.gauges["precip"].sum("station"), expected.sum("station"), atol=0.05)


def test_a_changed_file_is_refused_and_not_kept(mirror, tmp_path):
    (path := mirror[0] / datasets._FILES["openrainer_gauges_8d.nc"][0]).mkdir(parents=True)
    (path / "openrainer_gauges_8d.nc").write_text("something else")
    with pytest.raises(hy.InputError, match="checksum"):
        datasets.openrainer()
    assert not list((tmp_path / "cache").iterdir())


def test_without_a_network_the_message_says_what_to_fetch_and_where_to_put_it(mirror):
    mirror[1]()
    with pytest.raises(hy.InputError, match=r"fetch http.*openrainer_gauges_8d\.nc .* put it in .*cache"):
        datasets.openrainer()
