import json

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import hyetos as hy

pytestmark = pytest.mark.filterwarnings("ignore:The CRS of the catchments")

EQUAL_AREA = "EPSG:3035"
EAST, NORTH = 4.3e6, 3.2e6


def prediction(members, x=None, y=None, crs=EQUAL_AREA):
    """Members (member, y, x) as `predict` would lay them out, by default on 1 km cells."""
    members = np.asarray(members, np.float32)
    x = EAST + 1000 * (np.arange(members.shape[2]) + 0.5) if x is None else x
    y = NORTH + 1000 * (np.arange(members.shape[1]) + 0.5) if y is None else y
    axes = ("lat", "lon") if pyproj.CRS(crs).is_geographic else ("y", "x")
    coords = {"member": np.arange(len(members)), axes[0]: y, axes[1]: x, "crs": ((), 0, pyproj.CRS(crs).to_cf())}
    return xr.Dataset({"precip_mean": (axes, members.mean(axis=0)), "precip": (("member", *axes), members)}, coords)


def in_km(shape):
    return shapely.transform(shape, lambda xy: 1000 * xy + [EAST, NORTH])


RAIN = prediction(np.random.default_rng(0).gamma(2, size=(40, 6, 8)))
TRIANGLE = in_km(shapely.Polygon([(0.5, 0.5), (7, 1), (3, 5.5)]))


def test_exceedance_counts_members_and_keeps_gaps():
    rain = prediction([[[0.0, 0.1], [5, np.nan]], [[0.0, 0.3], [1, np.nan]]])
    found = hy.exceedance(rain, [0.1, 0])
    assert found.dims == ("threshold", "y", "x")
    np.testing.assert_array_equal(found, [[[0, 1], [1, np.nan]], [[0, 0.5], [1, np.nan]]])
    with pytest.raises(hy.InputError, match="members"):
        hy.exceedance(rain.drop_dims("member"), 1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0, 8), st.floats(0, 6)), min_size=3, max_size=8))
def test_totals_match_cutting_every_cell_with_the_polygon(corners):
    hull = shapely.MultiPoint(corners).buffer(0.01).convex_hull & shapely.box(0, 0, 8, 6)
    shape = (
        hull - shapely.Point(4, 3).buffer(0.005) - shapely.box(2.2, 2.2, 3.4, 2.6).difference(hull.boundary.buffer(0.1))
    )
    weights = np.array([[shape.intersection(shapely.box(i, j, i + 1, j + 1)).area for i in range(8)] for j in range(6)])
    totals = hy.catchment_totals(RAIN, {"a": in_km(shape)}, thresholds=2).isel(catchment=0)
    expected = (RAIN["precip"].values * weights).sum(axis=(1, 2)) / weights.sum()
    np.testing.assert_allclose(totals["catchment_precip"], expected, rtol=1e-4)
    np.testing.assert_allclose(totals["catchment_quantile"].sel(quantile=0.5), np.median(expected), rtol=1e-4)
    np.testing.assert_allclose(totals["catchment_prob_exceed"], np.mean(expected > 2))
    np.testing.assert_allclose([totals["catchment_area"], totals["catchment_coverage"]], [shape.area, 1], rtol=1e-4)


@pytest.mark.parametrize(("centres", "west"), [([10.5, 11.5], 10), ([349.5, 350.5], -11), ([179.5, 180.5], 179)])
def test_cells_in_degrees_weigh_by_their_true_area(centres, west):
    lat = np.arange(40.5, 70)
    rain = prediction(np.broadcast_to(lat[:, None], (1, 30, 2)), np.array(centres), lat, "EPSG:4326")
    box = shapely.box(west, 40, west + 2, 70)
    halves = [
        box & shapely.box(-180, 0, 180, 90),
        shapely.transform(box, lambda xy: xy - [360, 0]) & shapely.box(-180, 0, 0, 90),
    ]
    totals = hy.catchment_totals(rain, {"a": shapely.union_all(halves)})
    # The ellipsoid moves the sphere's answer by 0.01, and equal weights would give 55.
    assert totals["catchment_mean"].item() == pytest.approx(np.average(lat, weights=np.cos(np.radians(lat))), abs=0.03)
    assert totals["catchment_coverage"].item() == pytest.approx(1, abs=1e-3)


def test_gaps_and_the_outside_lower_the_coverage_not_the_total():
    rain = prediction([[[2.0, np.nan], [4.0, 6.0]]])
    shapes = {"half": in_km(shapely.box(-2, 0, 2, 2)), "away": in_km(shapely.box(50, 50, 51, 51))}
    with pytest.warns(hy.DataWarning, match="beyond the grid"):
        totals = hy.catchment_totals(rain, shapes)
    np.testing.assert_allclose(totals["catchment_mean"], [4, np.nan], rtol=1e-5)
    np.testing.assert_allclose(totals["catchment_coverage"], [3 / 8, 0], rtol=1e-5)


def write_polygons(path, shapes, names, crs, **options):
    move = pyproj.Transformer.from_crs(EQUAL_AREA, crs, always_xy=True).transform
    moved = shapely.transform(shapes, lambda xy: np.column_stack(move(*xy.T)))
    fields = [np.array(names, object)]
    pyogrio.raw.write(path, shapely.to_wkb(moved), fields, ["Name"], crs=crs, geometry_type="Unknown", **options)
    return path


@pytest.mark.parametrize(
    ("name", "crs"), [("a.geojson", "EPSG:4326"), ("a.gpkg", "EPSG:25832"), ("a.shp", "EPSG:4258")]
)
def test_files_in_any_crs_give_the_same_totals(tmp_path, name, crs):
    totals = hy.catchment_totals(RAIN, write_polygons(tmp_path / name, [TRIANGLE], ["Ruhr"], crs))
    xr.testing.assert_allclose(totals, hy.catchment_totals(RAIN, {"Ruhr": TRIANGLE}), rtol=1e-3)


def test_geojson_in_metres_is_taken_in_the_crs_of_the_grid(tmp_path):
    feature = {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(TRIANGLE)}
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    with pytest.warns(hy.DataWarning, match="that of the grid"):
        totals = hy.catchment_totals(RAIN, tmp_path / "a.geojson")
    xr.testing.assert_allclose(totals, hy.catchment_totals(RAIN, {"1": TRIANGLE}))


def test_bad_catchments_are_refused(tmp_path):
    (tmp_path / "cut.geojson").write_text('{"type": "FeatureCollection", "features": [{"ty')
    features = [{"type": kind, "geometry": shapely.geometry.mapping(TRIANGLE)} for kind in ("Feature", "feature")]
    (tmp_path / "typo.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    layered = write_polygons(tmp_path / "two.gpkg", [TRIANGLE], ["a"], EQUAL_AREA, layer="one")
    write_polygons(layered, [TRIANGLE], ["b"], EQUAL_AREA, layer="two")
    assert hy.read_catchments(layered, layer="two").names.tolist() == ["b"]
    cases = {
        "does not exist": tmp_path / "none.shp",
        "cannot be read": tmp_path / "cut.geojson",
        "Only 1 of the 2 features": tmp_path / "typo.geojson",
        "has the layers": layered,
        "2 polygons": write_polygons(tmp_path / "twice.gpkg", [TRIANGLE] * 2, ["a", "a"], EQUAL_AREA),
        "not a polygon": {"river": TRIANGLE.boundary},
        "overlaps the grid": {"far": shapely.box(-70, -30, -69, -29)},
    }
    for message, source in cases.items():
        with pytest.raises(hy.InputError, match=message):
            hy.catchment_totals(RAIN, source)
    with pytest.raises(hy.InputError, match="not at points"):
        hy.catchment_totals(RAIN.stack(station=("y", "x")), {"a": TRIANGLE})


def test_csv_has_a_row_for_each_step_and_catchment_and_keeps_names_as_text(tmp_path):
    names = ["=1+1", "<script>", '@a,"b"\n', "-5"]
    rain = RAIN.expand_dims(time=pd.date_range("2020-01-01", periods=2, freq="h"))
    totals = hy.catchment_totals(rain, dict.fromkeys(names, TRIANGLE), thresholds=[2.5])
    table = pd.read_csv(*hy.write(totals, tmp_path / "totals.csv"))
    assert table["catchment"].tolist() == ["'=1+1", "<script>", '\'@a,"b"\n', "-5"] * 2
    assert table["time"][4] == "2020-01-01T01:00:00Z"
    np.testing.assert_allclose(table["catchment_quantile_0.95"], totals["catchment_quantile"][:, -1].values.ravel())
    np.testing.assert_allclose(table["catchment_prob_exceed_2.5"], totals["catchment_prob_exceed"].values.ravel())


def test_a_geotiff_has_each_value_at_its_place(tmp_path):
    rain = RAIN.isel(member=[0, 1]).expand_dims(time=pd.date_range("2020-01-01", periods=2, freq="h"))
    paths = hy.write(rain, tmp_path / "rain.tif")
    assert [path.name for path in paths] == ["rain_20200101T000000.tif", "rain_20200101T010000.tif"]
    with rasterio.open(paths[1]) as file:
        assert file.descriptions == ("precip_mean", "precip_0", "precip_1")
        assert file.crs.to_epsg() == 3035
        assert tuple(file.bounds) == (EAST, NORTH, EAST + 8000, NORTH + 6000)
        assert next(file.sample([(EAST + 2500, NORTH + 1500)]))[2] == RAIN["precip"][1, 1, 2]
    with pytest.raises(hy.InputError, match="evenly"):
        hy.write(RAIN.isel(x=[0, 1, 5]), tmp_path / "uneven.tif")


def test_catchments_keep_their_own_ids(tmp_path):
    def names(*properties, ids=()):
        features = [{"type": "Feature", "geometry": TRIANGLE.__geo_interface__, "properties": p} for p in properties]
        features = [feature | ({"id": ids[k]} if ids else {}) for k, feature in enumerate(features)]
        (path := tmp_path / "basins.geojson").write_text(
            json.dumps({"type": "FeatureCollection", "features": features})
        )
        return hy.read_catchments(path).names.tolist()

    assert names({"HYBAS_ID": 2.0}, {"HYBAS_ID": 1.0}) == names({}, {}, ids=(2, 1)) == ["2", "1"]
    with pytest.warns(hy.DataWarning, match="named by 'COMID'"):
        assert names({"area": 5, "COMID": 9}, {"area": 6, "COMID": 8}) == ["9", "8"]
    with pytest.warns(hy.DataWarning, match="numbered from 1.*'zone'"):
        assert names({"zone": 2}, {"zone": 1}) == ["1", "2"]


def test_a_repair_that_changes_the_area_is_noted_and_an_unknown_crs_asked_for():
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1, 0, 3, 2)])
    with pytest.warns(hy.DataWarning, match="'a'.*repaired"):
        assert hy.read_catchments({"a": overlapping}).shapes[0].area == 6
    in_degrees = prediction(np.ones((2, 3, 3)), np.arange(3.0), np.arange(3.0), "EPSG:4326")
    with pytest.raises(hy.InputError, match=r"catchments\.crs="):
        hy.catchment_totals(in_degrees, {"a": TRIANGLE})
