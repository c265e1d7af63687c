"""A series of maps as an animated GIF."""

from collections.abc import Iterator
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data.scene import Scene
from hyetos.data.time.intervals import carried
from hyetos.data.write.atomic import PathLike, atomic_path, check_writable
from hyetos.diagnostics.canvas import Canvas, thinned
from hyetos.diagnostics.figure import Figure, rain_style, upper_limit
from hyetos.diagnostics.outputs import blocks, opened
from hyetos.errors import InputError

MOST_FRAMES = 1000  # the writer holds every frame, at half a megabyte each


def animate(rain: Any, path: PathLike, *, scene: Scene | None = None, catchments: Any = None, fps: float = 4) -> Path:
    """Write the predictive mean of each step as a frame of a GIF, all on one colour scale.

    Parameters
    ----------
    rain
        A prediction of up to 1,000 steps, or the netCDF file or Zarr store that `merge` wrote.
    path
        The GIF file.
    scene
        Adds its gauges, as circles in the colour of their readings.
    catchments
        From `read_catchments`, or anything that it reads. Their outlines are drawn.
    fps
        Frames a second.

    Examples
    --------
    >>> hy.animate(hy.IDW().fit(hours).predict(), "rain.gif", scene=hours).name
    'rain.gif'
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    target = check_writable(path)
    if target.suffix.lower() != ".gif":
        raise InputError(f"An animation is a GIF. End the name {target} with .gif.")
    if not isinstance(fps, Real) or not 0.1 <= float(fps) <= 50:
        raise InputError(f"fps must be between 0.1 and 50 frames a second, not {fps!r}.")
    if scene is not None and not isinstance(scene, Scene):
        raise InputError(f"scene must be a Scene, not a {type(scene).__name__}.")
    with opened(rain, "precip_mean", "Give a prediction of several steps, or the output of merge.") as whole:
        data = thinned(whole)
        series, times = data["precip_mean"], data.indexes["time"]
        if times.size > MOST_FRAMES:
            raise InputError(
                f"An animation takes up to {MOST_FRAMES:,} steps, not {times.size:,}. Choose some with "
                "rain.sel(time=slice(...)), or sum them with hy.accumulate."
            )
        readings = None if scene is None else _readings(scene, data)
        peaks = [upper_limit(step) for _, block in blocks(series) for step in block]
        canvas, style = Canvas(scene, data, catchments), rain_style(np.array([max(peaks)]))
        figure = Figure(figsize=(6.8, 0.9 + 5.2 * canvas.tallness), dpi=90, layout="compressed")
        axes, screen, titles = figure.subplots(), FigureCanvasAgg(figure), _titles(data)
        image = canvas.draw(axes, series.isel(time=0).values, titles[0], "mm", **style)
        if scene is not None and readings is not None:
            gauges = canvas.mark(axes, scene.gauge_sites, c=readings[0], plotnonfinite=True, **style)
        screen.draw()
        figure.set_layout_engine("none")
        palette = _palette(image)

        def frames() -> Iterator[Any]:
            for index, values in enumerate(step for _, block in blocks(series) for step in block):
                image.set_array(values)
                axes.set_title(titles[index])
                if readings is not None:
                    gauges.set_array(readings[index])
                screen.draw()
                frame = Image.fromarray(np.asarray(screen.buffer_rgba())[..., :3])
                yield frame.quantize(palette=palette, dither=Image.Dither.NONE)

        with atomic_path(target) as scratch:
            rest = frames()
            next(rest).save(scratch, "GIF", save_all=True, append_images=rest, duration=1000 / fps, loop=0)
    return target


def _palette(image: Any) -> Any:
    """One for all frames, or they would flicker: the rain's colours, greys, and a coarse cube for the rest."""
    from PIL import Image

    cube = np.array(list(product(np.linspace(0, 1, 4), repeat=3)))
    colours = np.vstack([image.cmap(np.linspace(0, 1, 160))[:, :3], np.linspace(0, 1, 31)[:, None] * np.ones(3), cube])
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * colours).round().astype(np.uint8).tobytes())
    return palette


def _readings(scene: Scene, data: Any) -> np.ndarray:
    steps = scene.take_steps(scene.find_steps(data["time"].values))
    own, theirs = carried(data), steps.intervals
    if own and theirs is not None and (own.end - own.start != theirs.length).any():
        raise InputError("The scene's steps are not as long as the maps'. Use scene.aggregate, or leave it out.")
    return steps.readings[pd.DatetimeIndex(steps.times).get_indexer(data.indexes["time"])]


def _titles(data: Any) -> list[str]:
    if not (known := carried(data)):
        return [f"{time:%Y-%m-%d %H:%M} UTC" for time in data.indexes["time"]]
    return [
        f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"
        for start, end in zip(*map(pd.DatetimeIndex, known), strict=True)
    ]
