"""Panels laid out as a row, as a strip in time, or as an animation. For rank 0 alone.

Each gives the bytes of a file, since some of the libraries' own writers overlook a full disk.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np

from pde_models.output.panels import Curves, Panel

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_PANEL_INCHES, _STRIP_INCHES = 3.0, 2.0  # the side of a square panel
_BAR_INCHES, _TITLE_INCHES = 0.9, 0.4
_DPI = 90
_FRAME_MILLISECONDS = 100


def as_row(kind: str, panels: Sequence[Panel]) -> bytes:
    width, height = _inches(panels, _PANEL_INCHES)
    figure = _figure(len(panels) * (width + _BAR_INCHES), height + _TITLE_INCHES, "compressed")
    row = figure.subplots(1, len(panels), squeeze=False, gridspec_kw={"wspace": 0.08})[0]
    for axes, panel in zip(row, panels, strict=True):
        if (colours := panel.draw(axes)) is not None:
            figure.colorbar(colours, ax=axes)
    return _encoded(figure, kind)


def as_strip(
    kind: str, still: Sequence[Panel], moving: Sequence[Panel], curves: Sequence[Curves], times: np.ndarray
) -> bytes:
    """A row of what does not move, then a row for each moving panel and for each set of curves."""
    width, height = _inches([*moving, *still], _STRIP_INCHES)
    across = max((len(times) if moving else 3) * (width + 0.15) + 1.2, len(still) * (width + 1.2))
    enlarged = min(1.5, (across / max(len(still), 1) - 1.2) / width)
    heights = [enlarged * height + 1.5 * _TITLE_INCHES] * bool(still)
    heights += [len(moving) * (height + _TITLE_INCHES) + 0.2] * bool(moving)
    heights += [_STRIP_INCHES + _TITLE_INCHES] * len(curves)
    figure = _figure(across, sum(heights), "constrained")
    rows = iter(figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0])
    if still:
        for axes, panel in zip(next(rows).subplots(1, len(still), squeeze=False)[0], still, strict=True):
            _add_bar(axes, panel.draw(axes))
    grid = next(rows).subplots(len(moving), len(times), squeeze=False, sharey="row") if moving else []
    for row, panel in zip(grid, moving, strict=True):
        for frame, (axes, label) in enumerate(zip(row, _labels(times), strict=True)):
            colours = panel.draw(axes, frame)
            axes.set_title(label, fontsize="medium")
        row[0].set_ylabel(panel.title + panel.raster.cut, fontsize="large")
        _add_bar(row[-1], colours)
    for lines in curves:
        lines.draw(next(rows).subplots())
    return _encoded(figure, kind)


def as_animation(
    still: Sequence[Panel],
    moving: Sequence[Panel],
    curves: Sequence[Curves],
    times: np.ndarray,
    tell: Callable[[str], None],
) -> bytes:
    """All side by side, with a frame for each time."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image  # matplotlib depends on it

    panels = [*still, *moving]
    width, height = _inches(panels, _PANEL_INCHES)
    count = len(panels) + len(curves)
    figure = _figure(count * (width + 1.3), height + 2.5 * _TITLE_INCHES, "constrained")
    canvas, row = FigureCanvasAgg(figure), figure.subplots(1, count, squeeze=False)[0]
    for axes, panel in zip(row, panels, strict=False):
        _add_bar(axes, panel.draw(axes))
    for axes, lines in zip(row[len(panels) :], curves, strict=True):
        lines.draw(axes)
    cursors = [axes.axvline(times[0], color="0.4") for axes in row[len(panels) :]]
    stages, labels = row[len(still) : len(panels)], _labels(times)
    title = figure.suptitle(labels[0])
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shake

    # Ticks, labels and bars cost most of the time, so they are drawn once, as a background.
    on_top = [*(spine for axes in stages for spine in axes.spines.values()), *cursors, title]
    for artist in on_top:
        artist.set_animated(True)
    for artist in _data_of(stages):
        artist.set_visible(False)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    def frames() -> Iterator[Any]:
        for frame, (time, label) in enumerate(zip(times, labels, strict=True)):
            tell(f"frame {frame + 1} of {len(times)}")
            title.set_text(label)
            for artist in _data_of(stages):
                artist.remove()
            for axes, panel in zip(stages, moving, strict=True):
                axes.set_prop_cycle(None)
                panel.draw(axes, frame)
            for cursor in cursors:
                cursor.set_xdata([time, time])
            canvas.restore_region(background)
            for artist in [*_data_of(stages), *on_top]:
                figure.draw_artist(artist)
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    images, file = frames(), BytesIO()
    next(images).save(file, "GIF", save_all=True, append_images=images, duration=_FRAME_MILLISECONDS, loop=0)
    return file.getvalue()


def _data_of(row: Sequence[Axes]) -> list[Artist]:
    return [artist for axes in row for artist in (*axes.images, *axes.collections, *axes.lines)]


def _encoded(figure: Figure, kind: str) -> bytes:
    file = BytesIO()
    figure.savefig(file, format=kind, dpi=_DPI, bbox_inches="tight")
    return file.getvalue()


def _figure(width: float, height: float, layout: Any) -> Figure:
    from matplotlib.figure import Figure  # not pyplot, which would look for a screen

    return Figure(figsize=(width, height), dpi=_DPI, layout=layout)


def _inches(panels: Sequence[Panel], side: float) -> tuple[float, float]:
    """The width and height of a panel, in the shape of the first one's mesh."""
    stretch = np.sqrt(np.clip(panels[0].raster.aspect if panels else 1.0, 0.25, 4))
    return side * stretch, side / stretch


def _add_bar(axes: Axes, colours: ScalarMappable | None) -> None:
    """As high as the picture, whatever room the layout leaves around that."""
    if colours is not None:
        axes.figure.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.04, 1)))


def _labels(times: np.ndarray) -> list[str]:
    """With the digits that it takes to tell the times apart."""
    for digits in range(4, 18):
        labels = [f"t = {time:.{digits}g}" for time in times]
        if len(set(labels)) == len(set(times)):
            break
    return labels
