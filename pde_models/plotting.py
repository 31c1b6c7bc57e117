"""Pictures of Functions. Fields are sampled at the pixels, so rank 0 holds a picture and never a mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake as fd
import numpy as np

from pde_models.forms.spaces import each, is_real, pieces
from pmm_petsc.backend.files import on_root, staged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Trace", "plot", "write_paraview"]

_PIXELS = 240  # along each side of a square picture
_ARROWS = 16  # likewise
_PANEL_INCHES = 3.0


class Trace(NamedTuple):
    """A scalar Function that matters on a part of the boundary only, drawn as a dot at each node there."""

    function: fd.Function
    sub_domain: Any = "on_boundary"


class Raster:
    """A grid of points over a mesh, on the plane at the share `height` of its extent in z if it is solid."""

    def __init__(self, mesh: fd.MeshGeometry, height: float = 0.5) -> None:
        if mesh.submesh_parent is not None and mesh.topological_dimension < mesh.geometric_dimension:
            raise ValueError("a Function on a Submesh of facets cannot be drawn: write it for ParaView")
        nodes = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        self.low = np.min(mesh.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
        self.high = np.max(mesh.comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
        sides = (self.high - self.low)[:2]
        counts = np.ceil(_PIXELS * sides / sides.prod() ** (1 / len(sides))).astype(int)
        shares = [(np.arange(count) + 0.5) / count for count in counts] + [np.array([height])]
        self.axes = [a + (b - a) * share for a, b, share in zip(self.low, self.high, shares, strict=False)]
        self._shape = tuple(counts)
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))
        self._evaluator = fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore")

    def sample(self, function: fd.Function) -> np.ndarray:
        """The values at the points, indexed by x, then y, then component; NaN outside the mesh."""
        mesh = self._evaluator.mesh
        # By default a point half a cell outside the mesh counts as inside, which would shrink its holes.
        tolerance, mesh.tolerance = mesh.tolerance, 1e-6
        try:
            return self._evaluator.evaluate(function).reshape(*self._shape, *function.ufl_shape)
        finally:
            mesh.tolerance = tolerance


def plot(path: str | Path, fields: Mapping[str, fd.Function | Trace], *, height: float = 0.5) -> None:
    """Draw `fields` side by side, under their titles. Collective.

    A vector is shown by its length and arrows. A solid is cut at the share `height` of its extent in z.
    Each part of a mixed Function, or of a tuple, gets a panel. Real values are drawn as bars.
    """
    fields = _by_parts(fields)
    meshes = [(f.function if isinstance(f, Trace) else f).function_space().mesh() for f in fields.values()]
    mesh, rasters = meshes[0], {mesh: Raster(mesh, height) for mesh in dict.fromkeys(meshes)}
    samples = [_sample(field, rasters[own]) for field, own in zip(fields.values(), meshes, strict=True)]

    def draw(panels: Sequence[Axes]) -> None:
        for axes, (title, field), values, own in zip(panels, fields.items(), samples, meshes, strict=True):
            raster = rasters[own]
            if not isinstance(field, Trace) and is_real(field.function_space()):
                axes.bar(np.arange(values.size), values)
                axes.set_title(title)
                continue
            axes.set_title(title + (f" at z = {raster.axes[2][0]:.3g}" if len(raster.axes) == 3 else ""))
            if len(raster.axes) == 1:
                axes.plot(*(values.T if isinstance(field, Trace) else (raster.axes[0], values)))
            else:
                (_draw_dots if isinstance(field, Trace) else _draw_image)(axes, raster, values)

    sides = rasters[mesh].high - rasters[mesh].low
    aspect = sides[0] / sides[1] if len(sides) > 1 else 1.0
    with staged(Path(path), mesh.comm) as draft:
        on_root(mesh.comm, lambda: _save_figure(draw, len(fields), draft, aspect))


def write_paraview(path: str | Path, *functions: fd.Function | Sequence[fd.Function]) -> None:
    """Write a .pvd file and its pieces, which take the place of older ones only when whole. Collective.

    Mixed Functions and tuples are written part by part, and each Real value as a constant field.
    """
    parts = [
        part for piece in pieces([f for given in functions for f in each(given)]) for part in _on_nodes(piece)
    ]
    if len({part.function_space().mesh() for part in parts}) > 1:
        raise ValueError("a .pvd file holds one mesh: write the Functions of a Submesh to another")
    comm = parts[0].comm
    with staged(Path(path), comm) as draft:
        fd.VTKFile(draft, comm=comm).write(*parts)


def _on_nodes(function: fd.Function) -> list[fd.Function]:
    if not is_real(V := function.function_space()):
        return [function]
    scalar, values = fd.FunctionSpace(V.mesh(), "CG", 1), function.dat.data_ro.ravel().tolist()
    names = [f"{function.name()}[{i}]" for i in range(len(values))] if V.value_shape else [function.name()]
    return [fd.Function(scalar, name=name).assign(value) for name, value in zip(names, values, strict=True)]


def _by_parts(fields: Mapping[str, Any]) -> dict[str, fd.Function | Trace]:
    found: dict[str, fd.Function | Trace] = {}
    for title, field in fields.items():
        parts = [field] if isinstance(field, Trace) else pieces(field)
        found |= {title if len(parts) == 1 else f"{title}[{i}]": part for i, part in enumerate(parts)}
    return found


def _sample(field: fd.Function | Trace, raster: Raster) -> np.ndarray:
    if isinstance(field, Trace):
        return _dots(field, raster)
    return field.dat.data_ro.ravel() if is_real(field.function_space()) else raster.sample(field)


def _save_figure(draw: Callable[[Sequence[Axes]], None], panels: int, path: Path, aspect: float) -> None:
    """`draw` on a row of panels, each `aspect` times as wide as it is high."""
    from matplotlib.figure import Figure  # not pyplot, which would look for a screen

    stretch = np.sqrt(np.clip(aspect, 0.25, 4))
    size = (panels * (_PANEL_INCHES * stretch + 0.9), _PANEL_INCHES / stretch + 0.4)
    figure = Figure(figsize=size, layout="compressed")
    draw(list(figure.subplots(1, panels, squeeze=False, gridspec_kw={"wspace": 0.08})[0]))
    figure.savefig(path, dpi=90, bbox_inches="tight")


def _dots(trace: Trace, raster: Raster) -> np.ndarray:
    """On rank 0, a row of coordinates and value for each node of the trace, of a solid those near the cut."""
    V = trace.function.function_space()
    nodes = fd.DirichletBC(V, 0, trace.sub_domain).nodes
    nodes = nodes[nodes < V.node_set.size]
    x = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(V.mesh().coordinates)
    rows = np.column_stack([x.dat.data_ro[nodes], trace.function.dat.data_ro[nodes]])
    if len(raster.axes) == 3:
        rows = rows[abs(rows[:, 2] - raster.axes[2]) <= 0.1 * (raster.high - raster.low)[2]]
    return np.concatenate(V.comm.gather(rows) or [rows])


def _draw_dots(axes: Axes, raster: Raster, rows: np.ndarray) -> None:
    dots = axes.scatter(rows[:, 0], rows[:, 1], c=rows[:, -1], s=16, clip_on=False, **_colours(rows[:, -1]))
    axes.set(xlim=(raster.low[0], raster.high[0]), ylim=(raster.low[1], raster.high[1]), aspect="equal")
    axes.set_facecolor("0.75")  # so that the white dots of zero show
    axes.figure.colorbar(dots, ax=axes)


def _draw_image(axes: Axes, raster: Raster, values: np.ndarray) -> None:
    shown = values if values.ndim == 2 else np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=2)
    extent = (raster.low[0], raster.high[0], raster.low[1], raster.high[1])
    image = axes.imshow(shown.T, origin="lower", extent=extent, interpolation="nearest", **_colours(shown))
    axes.set_facecolor("0.75")  # outside the mesh
    axes.figure.colorbar(image, ax=axes)
    if values.ndim == 3 and values.shape[2] > 1 and np.any(shown > 0):
        some = slice(_PIXELS // _ARROWS // 2, None, _PIXELS // _ARROWS)
        arrows = np.where(shown[..., None] > 0, values, np.nan)[some, some]
        scale = np.nanmax(shown) / (raster.axes[0][1] - raster.axes[0][0]) / some.step
        x, y = raster.axes[0][some], raster.axes[1][some]
        axes.quiver(x, y, arrows[..., 0].T, arrows[..., 1].T, scale=scale, scale_units="xy", pivot="middle")


def _colours(values: np.ndarray) -> dict[str, Any]:
    """White for zero, so that a sparse control reads at a glance, unless all values are far from zero."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    size = max(-low, high)
    if low > 0.2 * size or high < -0.2 * size:
        return {"cmap": "viridis"}
    # Of a field with one sign, keep that half of the scale.
    first, last = (-1, 1) if size == 0 else (-int(low < -1e-3 * size), int(high > 1e-3 * size))
    cmap = ListedColormap(colormaps["RdBu_r"]((np.linspace(first, last, 127) + 1) / 2))
    return {"cmap": cmap, "vmin": first * (size or 1), "vmax": last * (size or 1)}
