"""Catchment polygons from files and from Python objects."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from hyetos.data.names import is_id_name, words
from hyetos.data.time.parse import as_text
from hyetos.errors import DataWarning, InputError, require

_NAME_COLUMNS = ("name", "catchment", "basin", "id")


@dataclass(frozen=True, eq=False)
class Polygons:
    """Named, valid shapely polygons. An empty `crs` is unknown."""

    names: np.ndarray
    shapes: np.ndarray
    crs: str
    source: str
    files: tuple[str, ...] = ()


def read_catchments(source: Any, *, name: str | None = None, layer: str | None = None, crs: Any = None) -> Polygons:
    """Read catchments from GeoJSON, a GeoPackage, a shapefile, a GeoDataFrame, or a mapping of names to polygons.

    Parameters
    ----------
    source
        A path, a GeoDataFrame or a mapping.
    name
        The column that names them. By default `name`, `catchment`, `basin` or `id`; else the first column of
        ids, or their numbers from 1, with a note.
    layer
        The layer to read, where the file has several.
    crs
        Their CRS, in place of the one that the file declares.

    Examples
    --------
    >>> import shapely
    >>> basins = hy.read_catchments({"Upper": shapely.box(8.8, 49.9, 9.2, 50.2)}, crs="EPSG:4326")
    >>> basins.names.tolist()
    ['Upper']
    """
    if isinstance(source, Polygons):
        return source
    shapely = require("shapely", "catchments", "Reading catchments")
    title, declared = "the catchments", None
    files: tuple[str, ...] = ()
    if isinstance(source, str | PathLike):
        title, files = str(source), (str(Path(source).expanduser().resolve()),)
        shapes, columns, declared = _read_file(Path(source).expanduser(), layer)
    elif isinstance(source, pd.DataFrame) and hasattr(source, "geometry"):
        shapes, columns, declared = list(source.geometry), dict(source.items()), getattr(source, "crs", None)
    elif isinstance(source, Mapping) and all(isinstance(shape, shapely.Geometry) for shape in source.values()):
        shapes, columns = list(source.values()), {"name": list(source)}
    else:
        raise InputError("Give catchments as a file, a GeoDataFrame, or a mapping of names to shapely polygons.")
    if len(shapes) == 0:
        raise InputError(f"{title} holds no polygons. Check the file and its layer.")
    names = _names(columns, name, len(shapes), title)
    valid = np.empty(len(shapes), object)
    for index, shape in enumerate(shapes):
        if getattr(shape, "geom_type", None) not in ("Polygon", "MultiPolygon") or shape.is_empty:
            raise InputError(f"{names[index]!r} in {title} is not a polygon. Keep only polygons.")
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise InputError(f"{names[index]!r} in {title} has a corner without coordinates. Repair it.")
        valid[index] = _repaired(shapely.force_2d(shape), f"{names[index]!r} in {title}")
        if valid[index].area == 0:
            raise InputError(f"{names[index]!r} in {title} has no area. Remove or repair it.")
    try:
        wkt = pyproj.CRS(crs or declared).to_wkt() if crs or declared else ""
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"The CRS of {title}, {crs or declared!r}, is unknown. Give one like EPSG:4326.") from error
    return Polygons(np.array(names), valid, wkt, title, files)


def _repaired(shape: Any, title: str) -> Any:
    import shapely

    if shape.is_valid:
        return shape
    # Part by part, or the overlap of two parts would become a hole.
    valid = shapely.union_all(shapely.make_valid(shapely.get_parts(shape)))
    if valid.area > 0 and abs(valid.area - shape.area) > 1e-3 * valid.area:
        warnings.warn(
            f"{title} is not a valid polygon ({shapely.is_valid_reason(shape)}). It was repaired, and its outline's "
            f"area was {shape.area / valid.area:.1%} of what it is now. Check it.",
            DataWarning,
            stacklevel=3,
        )
    return valid


def _read_file(path: Path, layer: str | None) -> tuple[Any, dict[str, Any], Any]:
    import shapely

    pyogrio = require("pyogrio", "catchments", "Reading catchments")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.suffix.lower() not in (".geojson", ".json", ".gpkg", ".shp", ".zip"):
        raise InputError(f"{path} is not named as GeoJSON, a GeoPackage or a shapefile. Convert it to one of them.")
    try:
        layers = [str(found) for found, kind in pyogrio.list_layers(path) if kind is not None]
        if layer not in layers and (layer is not None or len(layers) != 1):
            raise InputError(
                f"{path} has the layers {layers}. Choose one with layer=... (--read catchments.layer=...)."
            )
        meta, _, shapes, values = pyogrio.raw.read(path, layer=layer or layers[0])
        columns = dict(zip(meta["fields"], values, strict=True))
        if path.suffix.lower() in (".geojson", ".json"):
            ids = [feature.get("id") for feature in _features(path, len(shapes))]
            columns |= {"feature_id": ids} if ids and None not in ids else {}
        return shapely.from_wkb(shapes, on_invalid="fix"), columns, meta["crs"]
    except UnicodeError as error:
        raise InputError(f"{path} is not in the text encoding that it should have. Save it as UTF-8.") from error
    except (RuntimeError, json.JSONDecodeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path} cannot be read as polygons ({error}). Check that it is whole.") from error


def _features(path: Path, count: int) -> list[Any]:
    """GDAL passes over a malformed feature in silence, and over the features' own ids."""
    content = json.loads(path.read_text("utf-8-sig"), strict=False)
    listed = content.get("features") if isinstance(content, dict) else None
    if isinstance(listed, list) and len(listed) != count:
        raise InputError(
            f'Only {count} of the {len(listed)} features of {path} are readable. Check each one\'s "type".'
        )
    return listed if isinstance(listed, list) else []


def _other_ids(columns: dict[Any, Any], count: int, title: str, remedy: str) -> Any:
    """The first column that is named like ids and tells the polygons apart, or None."""
    columns = {name: cells for name, cells in columns.items() if name != "geometry"}
    likely = (name for name in columns if is_id_name(name) or re.search("name|basin|catch|huc", words(name)))
    chosen = next((name for name in likely if len({*map(as_text, columns[name])} - {""}) == count), None)
    if len(columns) > (chosen is not None):
        how = "numbered from 1" if chosen is None else f"named by {str(chosen)!r}"
        warnings.warn(f"The polygons of {title} were {how}. {remedy}", DataWarning, stacklevel=4)
    return chosen


def _names(columns: dict[Any, Any], chosen: str | None, count: int, title: str) -> list[str]:
    remedy = f"Choose among {list(map(str, columns))} with name=... (--read catchments.name=...)."
    if chosen is None:
        by_lower_case = {str(column).lower(): column for column in columns}
        chosen = next((by_lower_case[usual] for usual in _NAME_COLUMNS if usual in by_lower_case), None)
    if chosen is None and (chosen := _other_ids(columns, count, title, remedy)) is None:
        return [str(number + 1) for number in range(count)]
    if chosen not in columns:
        raise InputError(f"{title} has no column {chosen!r}. {remedy}")
    if pd.isna(pd.Series(list(columns[chosen]))).any():
        raise InputError(f"A polygon in {title} has no {chosen!r}. {remedy}")
    names = [value if isinstance(value, str) else as_text(value) for value in columns[chosen]]
    repeated, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise InputError(f"{times} polygons in {title} have the {chosen} {repeated!r}; join them, or: {remedy}")
    return names
