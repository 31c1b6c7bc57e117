"""A trajectory in a CheckpointFile. Each write has a high fixed cost, so one Function holds many times."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.forms.spaces import is_real
from pde_models.output import series
from pde_models.stages.trajectory import Trajectory

_MOST_TIMES, _MOST_UNKNOWNS = 128, 2**20  # of a pack
_NODAL = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}  # Firedrake projects other elements to store them


def write(file: fd.CheckpointFile, name: str, member: Trajectory) -> list[Any]:
    """Returns for each part the times in a pack, or if it is Real its values, which are not written."""
    notes: list[Any] = []
    for number, part in enumerate(series.parts(member)):
        V, rows = part.like.function_space(), part.arrays[0]
        if is_real(V):
            notes.append(series.real_values(part).tolist())
            continue
        element, width = V.ufl_element(), 1
        if element.family() in _NODAL:
            most = int(np.clip(_MOST_UNKNOWNS // V.dim(), 1, _MOST_TIMES))
            width = _divided_up(len(rows), _divided_up(len(rows), most))  # so that the last is nearly full
            scalar = element.sub_elements[0] if V.value_shape else element
            element = fd.VectorElement(scalar, dim=width * V.block_size)
        pack = fd.Function(fd.FunctionSpace(V.mesh(), element), name=f"{name}_series_{number}")
        for index, first in enumerate(range(0, len(rows), width)):
            own = rows[np.minimum(np.arange(first, first + width), len(rows) - 1)]
            nodal.fill(pack, own.T.ravel())
            file.save_function(pack, idx=index)
        notes.append(width)
    return notes


def read(
    file: fd.CheckpointFile, name: str, like: fd.Function, times: np.ndarray, notes: Sequence[Any] | None
) -> np.ndarray:
    """The array of a trajectory, from what `write` returned. Without that, each time gets `like`."""
    values = nodal.values(like)
    if notes is None:
        return np.broadcast_to(values.copy(), (times.size, values.size))
    array = np.empty((times.size, values.size))
    parts = series.parts(Trajectory(like, [array], times, name))
    for number, (part, note) in enumerate(zip(parts, notes, strict=True)):
        V, rows = part.like.function_space(), part.arrays[0]
        if is_real(V):
            rows[:] = np.reshape(note, (times.size, -1))[:, : nodal.local_size(V)]
            continue
        for index, first in enumerate(range(0, times.size, note)):
            pack = file.load_function(V.mesh(), f"{name}_series_{number}", idx=index)
            rows[first : first + note] = nodal.values(pack).reshape(-1, note).T[: times.size - first]
    return array


def _divided_up(count: int, size: int) -> int:
    return -(-count // size)
