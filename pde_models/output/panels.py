"""One field on one pair of axes: at one time or several with a common scale, or as curves over time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from pde_models.forms.spaces import is_real
from pde_models.output.sampling import PIXELS, Raster, Trace, dots
from pde_models.output.series import real_values
from pde_models.stages.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_ARROWS = 16  # along each side of a square picture
_LONGEST_LEGEND = 10  # the colours of more curves repeat


class Panel:
    """Samples each of `fields` as a frame, which is collective. Only rank 0 keeps them, and can draw."""

    def __init__(self, title: str, fields: Iterable[fd.Function | Trace], raster: Raster) -> None:
        self.title, self.raster = title, raster
        self._frames: list[np.ndarray] = []
        for field in fields:
            self._is_trace = isinstance(field, Trace)
            function = field.function if isinstance(field, Trace) else field
            self._is_real = not self._is_trace and is_real(function.function_space())
            if self._is_trace:
                values = dots(field, raster)
            else:
                values = function.dat.data_ro.ravel() if self._is_real else raster.sample(function)
            if function.comm.rank == 0:
                self._frames.append(values)

    def draw(self, axes: Axes, frame: int = 0) -> ScalarMappable | None:
        """Returns what needs a colour bar. A single frame stands for all."""
        raster, values = self.raster, self._frames[frame % len(self._frames)]
        axes.set_title(self.title + ("" if self._is_real else raster.cut))
        if self._is_real:
            axes.bar(np.arange(values.size), values)
            return None
        if len(raster.axes) == 1:
            axes.plot(*(values.T if self._is_trace else (raster.axes[0], values)))
            axes.update_datalim([(0, limit) for limit in self._range], updatex=False)
            return None
        axes.set_facecolor("0.75")  # outside the mesh, and so that the white dots of zero show
        return (self._draw_dots if self._is_trace else self._draw_image)(axes, values)

    def _shown(self, values: np.ndarray) -> np.ndarray:
        if self._is_trace:
            return values[:, -1]
        if len(self.raster.axes) == 1 or values.ndim == 2:
            return values
        return np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=2)

    @cached_property
    def _range(self) -> tuple[float, float]:
        finite = (shown[np.isfinite(shown)] for shown in map(self._shown, self._frames))
        ends = [end for values in finite if values.size for end in (values.min(), values.max())]
        return min(ends, default=0.0), max(ends, default=0.0)

    def _draw_dots(self, axes: Axes, rows: np.ndarray) -> ScalarMappable:
        low, high, colours = self.raster.low, self.raster.high, _colours(*self._range)
        drawn = axes.scatter(rows[:, 0], rows[:, 1], c=rows[:, -1], s=16, clip_on=False, **colours)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        return drawn

    def _draw_image(self, axes: Axes, values: np.ndarray) -> ScalarMappable:
        raster, shown, colours = self.raster, self._shown(values), _colours(*self._range)
        extent = (raster.low[0], raster.high[0], raster.low[1], raster.high[1])
        image = axes.imshow(shown.T, origin="lower", extent=extent, interpolation="nearest", **colours)
        if values.ndim == 3 and values.shape[2] > 1 and np.any(shown > 0):
            some = slice(PIXELS // _ARROWS // 2, None, PIXELS // _ARROWS)
            arrows = np.where(shown[..., None] > 0, values, np.nan)[some, some].T
            scale = self._range[1] / (raster.axes[0][1] - raster.axes[0][0]) / some.step
            x, y = raster.axes[0][some], raster.axes[1][some]
            axes.quiver(x, y, arrows[0], arrows[1], scale=scale, scale_units="xy", pivot="middle")
        return image


class Curves:
    """Each component of some Real trajectories, by their labels. Making it is collective."""

    def __init__(self, title: str, trajectories: Mapping[str, Trajectory]) -> None:
        self.title = title
        self._curves: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for label, trajectory in trajectories.items():
            columns = real_values(trajectory).reshape(len(trajectory), -1).T
            for i, values in enumerate(columns):
                self._curves[f"{label}[{i}]" if len(columns) > 1 else label] = trajectory.times, values

    def draw(self, axes: Axes) -> None:
        for label, (times, values) in self._curves.items():
            axes.plot(times, values, ".-", markersize=3, label=label)
        axes.set(title=self.title, xlabel="t")
        if 1 < len(self._curves) <= _LONGEST_LEGEND:
            axes.legend(fontsize="small")


def _colours(low: float, high: float) -> dict[str, Any]:
    """White for zero, so that a sparse control reads at a glance, unless all values are far from zero."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    size = max(-low, high)
    if low > 0.2 * size or high < -0.2 * size:
        return {"cmap": "viridis", "vmin": low, "vmax": high}
    # Of a field with one sign, keep that half of the scale.
    first, last = (-1, 1) if size == 0 else (-int(low < -1e-3 * size), int(high > 1e-3 * size))
    cmap = ListedColormap(colormaps["RdBu_r"]((np.linspace(first, last, 127) + 1) / 2))
    return {"cmap": cmap, "vmin": first * (size or 1), "vmax": last * (size or 1)}
