"""An iterate on disk, with its mesh and its problem's parameters, to go on from on any number of ranks."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from pde_models.forms.spaces import each, is_mixed, is_real, pieces
from pde_models.result import Iterate
from pmm_petsc.backend.files import on_root, short_path, staged

__all__ = ["Checkpoint", "load", "save"]

FORMAT_VERSION = 2  # the newest. Without a list or a Real control a file is of format 1.
_GROUP = "/pde_models"
_DRAFT_NAME = 40  # characters of the name that the draft keeps, so that MPI can open it however long that is


class Checkpoint(NamedTuple):
    """Pose the problem on `mesh`, and give `iterate` to `ControlSolver.solve` as its start."""

    mesh: fd.MeshGeometry
    iterate: Iterate
    parameters: dict[str, Any]


def save(path: str | Path, iterate: Iterate, parameters: Mapping[str, Any] | None = None) -> None:
    """Write `iterate`, and `parameters` as JSON. `path` is always a whole file, old or new. Collective."""
    mesh, several = pieces(iterate.state)[0].function_space().mesh(), isinstance(iterate.control, tuple)
    if any(control.function_space().mesh() is not mesh for control in each(iterate.control)):
        raise ValueError("a checkpoint cannot hold a control on a Submesh")
    names = [f"control_{i}" for i in range(len(iterate.control))] if several else ["control"]
    functions = {name: f for name, f in iterate._asdict().items() if name != "control"}
    functions |= zip(names, each(iterate.control), strict=True)
    # Firedrake cannot store a Real vector, so the header takes the values of all Real controls.
    reals = {
        name: f.dat.data_ro.reshape(f.ufl_shape).tolist()
        for name, f in functions.items()
        if is_real(f.function_space())
    }
    controls = {"count": len(names) if several else None, "real": reals}
    header = {
        "format_version": FORMAT_VERSION if several or reals else 1,
        **({"controls": json.dumps(controls)} if several or reals else {}),
        "mesh": mesh.name,
        "parameters": json.dumps(dict(parameters or {})),
    }
    with (
        staged(Path(path), mesh.comm, Path(path).name[-_DRAFT_NAME:]) as draft,
        short_path(draft, mesh.comm) as short,
        fd.CheckpointFile(short, "w", comm=mesh.comm) as file,
    ):
        for name, function in functions.items():
            if is_mixed(function.function_space()):  # its parts are stored under their own names
                file.save_function(fd.Function(function.function_space(), name=name).assign(function))
            elif name not in reals:
                file.save_function(function, name=name)
        file.require_group(_GROUP)
        for key, value in header.items():
            file.set_attr(_GROUP, key, value)


def load(
    path: str | Path, expected: Mapping[str, Any] | None = None, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Checkpoint:
    """Read what `save` wrote. The mesh has no coarse levels. Collective.

    Raises a ValueError if the file is no whole checkpoint, or if its parameters differ from those `expected`.
    """
    mesh_name, parameters, controls = on_root(comm, lambda: _read_header(Path(path)))
    for key, value in json.loads(json.dumps(dict(expected or {}))).items():
        if parameters.get(key) != value:
            raise ValueError(f"{path} was saved with {key} = {parameters.get(key)}, not {value}")
    with short_path(Path(path), comm) as short, fd.CheckpointFile(short, "r", comm=comm) as file:
        mesh = file.load_mesh(mesh_name)

        def read(name: str) -> Any:
            if name == "control" and controls.get("count"):
                return tuple(read(f"control_{i}") for i in range(controls["count"]))
            if name in controls.get("real", {}):
                return _real_function(mesh, np.array(controls["real"][name]), name)
            return file.load_function(mesh, name)

        iterate = Iterate(*map(read, Iterate._fields))
    return Checkpoint(mesh, iterate, parameters)


def _real_function(mesh: fd.MeshGeometry, values: np.ndarray, name: str) -> fd.Function:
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


def _read_header(path: Path) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Look at the file on one rank: a parallel open of a bad one ends in pages of HDF5's errors."""
    try:
        with h5py.File(path, "r") as file:
            header = dict(file[_GROUP].attrs) if _GROUP in file else {}
    except OSError as error:
        if error.errno:
            raise ValueError(f"cannot read {path}: {os.strerror(error.errno)}") from None
        cause = "truncated or damaged" if h5py.is_hdf5(path) else "not a checkpoint: it is no HDF5 file"
        raise ValueError(f"{path} is {cause}") from None
    if "format_version" not in header:
        raise ValueError(f"{path} is not a checkpoint of pde_models")
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has checkpoint format {header['format_version']}, but this version of pde_models reads "
            f"formats up to {FORMAT_VERSION}: use a newer one"
        )
    if not {"mesh", "parameters"} <= header.keys() or (
        header["format_version"] > 1 and "controls" not in header
    ):
        raise ValueError(f"{path} is damaged: its header is not whole")
    return header["mesh"], json.loads(header["parameters"]), json.loads(header.get("controls", "{}"))
