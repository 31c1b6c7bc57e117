"""Pictures of Functions and trajectories, and files for ParaView."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from time import monotonic
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from pde_models.forms.spaces import is_real, pieces
from pde_models.output import figures, series
from pde_models.output.panels import Curves, Panel
from pde_models.output.paraview import write_paraview
from pde_models.output.sampling import Raster, Trace
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.backend.files import write_bytes

__all__ = ["Trace", "plot", "write_paraview"]

_COLUMNS, _FRAMES = 5, 65  # the most times of a strip and of an animation, unless they are given
_PROGRESS_SECONDS = 2.0  # between two lines, so that a small picture prints none


@no_annotations
def plot(
    path: str | Path,
    fields: Mapping[str, Any],
    *,
    height: float = 0.5,
    times: Sequence[float] | None = None,
    progress: bool = False,
) -> None:
    """Draw `fields` side by side, under their titles. Collective.

    A vector is shown by its length and arrows. A solid is cut at the share `height` of its extent in z.
    Each part of a mixed Function, or of a tuple, gets a panel. Real values are drawn as bars.

    A trajectory gets a row of pictures with one scale, at its times nearest to `times`, or if it is Real a
    curve over time. If `path` ends in .gif, the times are the frames of an animation.
    With `progress`, a line every two seconds says how far a long one has come.
    """
    path, parts = Path(path), {title: _parts(title, field) for title, field in fields.items()}
    contents = [_content(part) for labelled in parts.values() for part in labelled.values()]
    if not contents:
        raise ValueError("fields is empty: there is nothing to draw")
    trajectories = [content for content in contents if isinstance(content, Trajectory)]
    if times is not None and not trajectories:
        raise ValueError("times is for trajectories, such as result.states, and fields has none")
    kind, comm = path.suffix[1:].lower() or "png", _space(contents[0]).comm
    shown = (
        _times(trajectories, times, _FRAMES if kind == "gif" else _COLUMNS) if trajectories else np.zeros(1)
    )
    tell = _teller(path, progress and comm.rank == 0)

    def frames(label: str, part: Any) -> Iterator[fd.Function | Trace]:
        for number, time in enumerate(shown, 1):
            tell(f"sampling {label}, {number} of {len(shown)}")
            yield _at_time(part, time)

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
                moving.append(Panel(label, frames(label, part), raster(V.mesh())))
        curves += [Curves(title, amplitudes)] if amplitudes else []

    if not trajectories:
        write_bytes(path, lambda: figures.as_row(kind, still), comm)
    elif kind == "gif":
        write_bytes(path, lambda: figures.as_animation(still, moving, curves, shown, tell), comm)
    else:
        write_bytes(path, lambda: figures.as_strip(kind, still, moving, curves, shown), comm)


def _teller(path: Path, is_wanted: bool) -> Callable[[str], None]:
    """Prints a stage of the work, unless the last line or the start was a moment ago."""
    last = monotonic()

    def tell(stage: str) -> None:
        nonlocal last
        if is_wanted and monotonic() - last >= _PROGRESS_SECONDS:
            print(f"Drawing {path}: {stage}", flush=True)
            last = monotonic()

    return tell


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
