"""Reports as single HTML files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike as OsPath
from pathlib import Path
from typing import Any

import xarray as xr

from hyetos.data.read.origins import files_of
from hyetos.data.scene import Scene
from hyetos.data.write.atomic import PathLike, atomic_path, check_writable, refuse_replacing
from hyetos.diagnostics.comparison import Comparison
from hyetos.diagnostics.outputs import opened
from hyetos.diagnostics.record import Record
from hyetos.diagnostics.report.comparison_page import comparison_page
from hyetos.diagnostics.report.fit_page import fit_page, wettest_sections
from hyetos.diagnostics.report.page import Page
from hyetos.diagnostics.report.record_page import record_page
from hyetos.errors import ConvergenceWarning, DataWarning, InputError
from hyetos.fitting.fit import Fit
from hyetos.products.polygons import read_catchments
from hyetos.workers import Pool

_SOURCES = "A report needs a fit, the whole result of compare, or the maps of a record as merge writes them."


def report(
    source: Any, path: PathLike, *, time: Any = None, scene: Scene | None = None, catchments: Any = None
) -> Path:
    """Write the diagnostics of a fit, a record or a comparison as one HTML file that needs no network.

    Parameters
    ----------
    source
        A fit; the result of `compare`; or a record, which is the netCDF file or Zarr store that `merge` wrote, or a
        prediction of several steps. A file is read a few steps at a time.
    path
        The HTML file.
    time
        Of a fit, the step that the figures show; by default the wettest. The verdict covers all its steps.
    scene
        Of a record, the scene that was merged. It adds the skill, the cover and the grids' bias.
    catchments
        From `read_catchments`, or anything that it reads. They are outlined on the maps of rain.

    Examples
    --------
    >>> hy.report(hy.KED().fit(scene), "report.html").name
    'report.html'
    """
    target, is_record = check_writable(path), isinstance(source, str | OsPath | xr.Dataset)
    if not is_record and not isinstance(source, Fit | Comparison):
        raise InputError(_SOURCES)
    if time is not None and not isinstance(source, Fit):
        raise InputError("Only the report of a fit takes a time. Leave it out.")
    if scene is not None and not (is_record and isinstance(scene, Scene)):
        raise InputError("scene must be a Scene, and only the report of a record takes one.")
    polygons, given = None if catchments is None else read_catchments(catchments), scene if is_record else source.scene
    inputs = [*(given.files if given else ()), *(polygons.files if polygons else ())]
    if is_record:
        in_memory = isinstance(source, xr.Dataset)
        inputs += [*files_of(source), source.encoding.get("source", "")] if in_memory else [Path(source).expanduser()]
    refuse_replacing([target], inputs)
    with _quietly():
        if is_record:
            with opened(source, "precip_mean", _SOURCES) as output:
                return _write(record_page(Record(output, scene, polygons), None, Pool()), target)
        page = fit_page(source, time, polygons) if isinstance(source, Fit) else comparison_page(source, polygons)
        return _write(page, target)


def report_on_merge(
    path: PathLike, output: Path, scene: Scene, wettest: Fit, catchments: Any, pool: Pool, progressbar: bool
) -> None:
    """The record's report, and after it the diagnostics of its wettest step."""
    with _quietly(), opened(output, "precip_mean", _SOURCES) as maps:
        page = record_page(Record(maps, scene, catchments, progressbar), wettest.model, pool)
        last = dict([page.sections.popitem()])
        page.sections |= wettest_sections(wettest, catchments) | last
        _write(page, check_writable(path))


@contextmanager
def _quietly() -> Iterator[None]:
    """The inputs have given their notes already, and a report says what a convergence warning would."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def _write(page: Page, target: Path) -> Path:
    html = page.render()
    with atomic_path(target) as scratch:
        scratch.write_text(html, encoding="utf-8")
    return target
