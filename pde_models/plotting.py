"""Pictures of Functions and trajectories, and files for ParaView."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.forms.spaces import is_real, pieces
from pde_models.output import figures, series
from pde_models.output.panels import Curves, Panel
from pde_models.output.paraview import write_paraview
from pde_models.output.sampling import Raster, Trace
from pde_models.stepping.trajectory import Trajectory
from pmm_petsc.backend.files import on_root, staged

__all__ = ["Trace", "plot", "write_paraview"]

_COLUMNS, _FRAMES = 5, 65  # the most times of a strip and of an animation, unless they are given


def plot(
    path: str | Path, fields: Mapping[str, Any], *, height: float = 0.5, times: Sequence[float] | None = None
) -> None:
    """Draw `fields` side by side, under their titles. Collective.

    A vector is shown by its length and arrows. A solid is cut at the share `height` of its extent in z.
    Each part of a mixed Function, or of a tuple, gets a panel. Real values are drawn as bars.

    A trajectory gets a row of pictures with one scale, at its times nearest to `times`, or if it is Real a
    curve over time. If `path` ends in .gif, the times are the frames of an animation.
    """
    path, parts = Path(path), {title: _parts(title, field) for title, field in fields.items()}
    contents = [_content(part) for labelled in parts.values() for part in labelled.values()]
    if not contents:
        raise ValueError("fields is empty: there is nothing to draw")
    trajectories = [content for content in contents if isinstance(content, Trajectory)]
    if times is not None and not trajectories:
        raise ValueError("times is for trajectories, such as result.states, and fields has none")
    is_animation = path.suffix.lower() == ".gif"
    shown = (
        _times(trajectories, times, _FRAMES if is_animation else _COLUMNS) if trajectories else np.zeros(1)
    )

    raster = cache(partial(Raster, height=height))
    still, moving, curves = [], [], []
    for title, labelled in parts.items():
        amplitudes = {}
        for label, part in labelled.items():
            content, V = _content(part), _space(part)
            if not isinstance(content, Trajectory):
                still.append(Panel(label, [part], raster(V.mesh())))
            elif is_real(V):
                amplitudes[label] = content
            elif series.is_steady(content):
                still.append(Panel(f"{label}, at all times", [_at_time(part, shown[0])], raster(V.mesh())))
            else:
                moving.append(Panel(label, (_at_time(part, time) for time in shown), raster(V.mesh())))
        curves += [Curves(title, amplitudes)] if amplitudes else []

    comm = _space(contents[0]).comm
    with staged(path, comm) as draft:
        if trajectories:
            save = figures.save_animation if is_animation else figures.save_strip
            on_root(comm, lambda: save(draft, still, moving, curves, shown))
        else:
            on_root(comm, lambda: figures.save_row(draft, still))


def _parts(title: str, field: Any) -> dict[str, Any]:
    """Functions, trajectories and Traces that fill one panel each, by their labels."""
    found: list[Any] = [field]
    if not isinstance(field, Trace):
        found = series.parts(field) if isinstance(field, Trajectory) else pieces(field)
    elif isinstance(field.function, Trajectory):
        found = [Trace(part, field.sub_domain) for part in series.parts(field.function)]
    return {title if len(found) == 1 else f"{title}[{i}]": part for i, part in enumerate(found)}


def _content(part: Any) -> Any:
    return part.function if isinstance(part, Trace) else part


def _space(part: Any) -> fd.functionspaceimpl.WithGeometry:
    content = _content(part)
    return (content.like if isinstance(content, Trajectory) else content).function_space()


def _at_time(part: Any, time: float) -> fd.Function | Trace:
    function = series.at_time(_content(part), time)
    return Trace(function, part.sub_domain) if isinstance(part, Trace) else function


def _times(trajectories: Sequence[Trajectory], wanted: Sequence[float] | None, most: int) -> np.ndarray:
    """The stored times nearest to those wanted, or else to `most` even ones from when all fields exist."""
    stored = series.all_times(trajectories)

    def nearest(times: np.ndarray) -> np.ndarray:
        return np.array([stored[np.argmin(abs(stored - time))] for time in times])

    if wanted is None:
        first = max(trajectory.times[0] for trajectory in trajectories)
        even, stored = np.linspace(stored[0], stored[-1], most), stored[stored >= first]
        return stored if stored.size <= most else np.unique(nearest(even))
    times = np.array(wanted, dtype=float, ndmin=1)
    # The first time of a control is the end of its step, so a little before that is still its time.
    slack = np.diff(stored).max(initial=0.0) * (1 + 1e-9) or np.inf
    is_inside = np.isfinite(times) & (stored[0] - slack <= times) & (times <= stored[-1] + slack / 2)
    if times.ndim > 1 or not times.size or not is_inside.all():
        raise ValueError(f"times must be one or more numbers from {stored[0]:g} to {stored[-1]:g}")
    return nearest(times)
