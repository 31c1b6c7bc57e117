"""What a checkpoint holds beside the iterate, so that a restart is as quick as going on would have been."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.forms.spaces import is_real
from pde_models.hierarchy.ancestry import LOADED, ancestry_of
from pde_models.hierarchy.prolongation import find_prolongations
from pde_models.output import packs
from pde_models.stages.trajectory import Trajectory

_ANCESTRY = "ancestry"


def write_hierarchy(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> bool:
    """Say whether the mesh has one."""
    if not (prolongations := find_prolongations(fd.FunctionSpace(mesh, "CG", 1))):
        return False
    ancestry = ancestry_of(prolongations, mesh.comm)
    for matrix in prolongations:
        matrix.destroy()
    function = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=ancestry.shape[1]), name=_ANCESTRY)
    function.dat.data_wo[:] = ancestry
    file.save_function(function)
    return True


def read_hierarchy(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> None:
    LOADED[mesh.topology] = file.load_function(mesh, _ANCESTRY).dat.data_ro.copy()


def write_multipliers(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, multipliers: Sequence[Any]
) -> list[Any]:
    """Returns a note on each. Those on facets, at quadrature points or on another mesh are left out."""
    notes: list[Any] = []
    for number, given in enumerate(multipliers):
        name = f"multiplier_{number}"
        if not isinstance(given, Trajectory):
            notes.append(None if given is None else given.tolist())
        elif is_real(V := given.like.function_space()) or (nodal.is_nodal(V) and V.mesh() is mesh):
            if not is_real(V):
                file.save_function(fd.Function(V, name=name))
            notes.append({"times": given.times.tolist(), "series": packs.write(file, name, given)})
        else:
            notes.append(None)
    return notes


def read_multipliers(file: fd.CheckpointFile, mesh: fd.MeshGeometry, notes: Sequence[Any]) -> list[Any]:
    multipliers: list[Any] = []
    for number, note in enumerate(notes):
        if not isinstance(note, dict):
            multipliers.append(None if note is None else np.array(note))
            continue
        name, times, (first,) = f"multiplier_{number}", np.array(note["times"]), note["series"]
        like = (
            real_function(mesh, np.array(first[0]), name)
            if np.ndim(first)
            else file.load_function(mesh, name)
        )
        multipliers.append(Trajectory(like, [packs.read(file, name, like, times, [first])], times, name))
    return multipliers


def real_function(mesh: fd.MeshGeometry, values: np.ndarray, name: str) -> fd.Function:
    if values.ndim > 1:
        space = fd.TensorFunctionSpace(mesh, "R", 0, shape=values.shape)
    else:
        space = (
            fd.VectorFunctionSpace(mesh, "R", 0, dim=values.size)
            if values.ndim
            else fd.FunctionSpace(mesh, "R", 0)
        )
    function = fd.Function(space, name=name)
    function.dat.data_wo.flat[:] = values.ravel()
    return function
