import matplotlib
import pytest

from benchmarks import protocol

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data; a test that asks for it is skipped where it is absent."""
    if not protocol.DATA.is_dir():
        pytest.skip("no real data: set HYETOS_DATA to its folder")
    return protocol.DATA
