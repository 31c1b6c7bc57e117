"""A control on a VertexOnlyMesh as plain lists, since a CheckpointFile holds no such mesh. Points are few."""

from typing import Any

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.forms.constraint import with_shape


def as_lists(like: fd.Function, rows: np.ndarray) -> dict[str, Any]:
    """`rows` has this rank's unknowns at each time."""
    coordinates, comm = like.function_space().mesh().coordinates, like.comm
    points = np.concatenate(comm.allgather(nodal.values(coordinates))).reshape(-1, *coordinates.ufl_shape)
    return {
        "points": points.tolist(),
        "shape": like.ufl_shape,
        "values": np.hstack(comm.allgather(rows)).tolist(),
    }


class Clouds:
    """Controls at the same points get one mesh."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh, self._made = mesh, dict[str, fd.MeshGeometry]()

    def read(self, lists: dict[str, Any], name: str) -> tuple[fd.Function, np.ndarray]:
        """The Function at the first time, and the rows that `as_lists` was given."""
        if (key := repr(lists["points"])) not in self._made:
            self._made[key] = fd.VertexOnlyMesh(self._mesh, lists["points"])
        cloud, count = self._made[key], len(lists["points"])
        given, own = (fd.Function(fd.FunctionSpace(mesh, "DG", 0)) for mesh in (cloud.input_ordering, cloud))
        given.dat.data_wo[:] = np.arange(given.dat.data_ro.size)
        order = nodal.values(own.interpolate(given)).round().astype(int)
        values = np.reshape(lists["values"], (len(lists["values"]), count, -1))
        rows = values[:, order].reshape(len(values), order.size * values.shape[2])
        function = fd.Function(with_shape(own.function_space(), tuple(lists["shape"])), name=name)
        nodal.fill(function, rows[0])
        return function, rows
