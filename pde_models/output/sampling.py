"""Fields at the pixels of a picture, so that rank 0 holds a picture and never a mesh."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from pde_models.internals import repeated_interpolation

PIXELS = 240  # along each side of a square picture


class Trace(NamedTuple):
    """A scalar Function that matters on a part of the boundary only, drawn as a dot at each node there."""

    #: A Function, or a trajectory of them.
    function: Any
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
        counts = np.ceil(PIXELS * sides / sides.prod() ** (1 / len(sides))).astype(int)
        shares = [(np.arange(count) + 0.5) / count for count in counts] + [np.array([height])]
        self.axes = [a + (b - a) * share for a, b, share in zip(self.low, self.high, shares, strict=False)]
        self._shape = tuple(counts)
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))
        self._mesh, self._points = mesh, points
        self._samplers: dict[Any, Callable[[fd.Function], np.ndarray]] = {}

    @property
    def aspect(self) -> float:
        """The width of the picture over its height."""
        sides = self.high - self.low
        return sides[0] / sides[1] if len(sides) > 1 else 1.0

    @property
    def cut(self) -> str:
        """Where a solid is cut, for the end of a title."""
        return f" at z = {self.axes[2][0]:.3g}" if len(self.axes) == 3 else ""

    def sample(self, function: fd.Function) -> np.ndarray:
        """The values at the points, indexed by x, then y, then component; NaN outside the mesh."""
        V = function.function_space()
        if V not in self._samplers:
            self._samplers[V] = self._sampler(V)
        return self._samplers[V](function)

    @cached_property
    def _cloud(self) -> fd.MeshGeometry:
        mesh = self._mesh
        # By default a point half a cell outside the mesh counts as inside, which would shrink its holes.
        tolerance, mesh.tolerance = mesh.tolerance, 1e-6
        try:
            return fd.VertexOnlyMesh(mesh, self._points, missing_points_behaviour="ignore")
        finally:
            mesh.tolerance = tolerance

    def _sampler(self, V: fd.functionspaceimpl.WithGeometry) -> Callable[[fd.Function], np.ndarray]:
        """As `PointEvaluator`, which would work out the nodes around every point anew for each frame."""
        space = partial(fd.TensorFunctionSpace, shape=V.value_shape) if V.value_shape else fd.FunctionSpace
        source, scattered = fd.Function(V), fd.Function(space(self._cloud, "DG", 0))
        in_order = fd.Function(space(self._cloud.input_ordering, "DG", 0))  # all on rank 0
        steps = repeated_interpolation(source, scattered), repeated_interpolation(scattered, in_order)

        def sample(function: fd.Function) -> np.ndarray:
            source.dat.data_wo[:] = function.dat.data_ro
            in_order.dat.data_wo[:] = np.nan
            for step in steps:
                step()
            return V.comm.bcast(in_order.dat.data_ro.copy()).reshape(*self._shape, *V.value_shape)

        return sample


def dots(trace: Trace, raster: Raster) -> np.ndarray:
    """On rank 0, a row of coordinates and value for each node of the trace, of a solid those near the cut."""
    V = trace.function.function_space()
    nodes = fd.DirichletBC(V, 0, trace.sub_domain).nodes
    nodes = nodes[nodes < V.node_set.size]
    x = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(V.mesh().coordinates)
    rows = np.column_stack([x.dat.data_ro[nodes], trace.function.dat.data_ro[nodes]])
    if len(raster.axes) == 3:
        rows = rows[abs(rows[:, 2] - raster.axes[2]) <= 0.1 * (raster.high - raster.low)[2]]
    return np.concatenate(V.comm.gather(rows) or [rows])
