"""An iterate on disk, with its mesh and its problem's parameters, to go on from on any number of ranks."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import h5py
from mpi4py import MPI

from pde_models.forms.spaces import each, is_mixed, pieces
from pde_models.result import Iterate
from pmm_petsc.backend.files import on_root, short_path, staged

__all__ = ["Checkpoint", "load", "save"]

FORMAT_VERSION = 2  # the newest. A file with one control is of format 1, which older versions open too.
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
    header = {
        "format_version": FORMAT_VERSION if several else 1,
        **({"controls": len(iterate.control)} if several else {}),
        "mesh": mesh.name,
        "parameters": json.dumps(dict(parameters or {})),
    }
    with (
        staged(Path(path), mesh.comm, Path(path).name[-_DRAFT_NAME:]) as draft,
        short_path(draft, mesh.comm) as short,
        fd.CheckpointFile(short, "w", comm=mesh.comm) as file,
    ):
        for name, function in iterate._asdict().items():
            for i, part in enumerate(each(function)):
                label = f"{name}_{i}" if isinstance(function, tuple) else name
                if is_mixed(part.function_space()):  # its parts are stored under their own names
                    part = fd.Function(part.function_space(), name=label).assign(part)
                file.save_function(part, name=label)
        file.require_group(_GROUP)
        for key, value in header.items():
            file.set_attr(_GROUP, key, value)


def load(
    path: str | Path, expected: Mapping[str, Any] | None = None, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Checkpoint:
    """Read what `save` wrote. The mesh has no coarse levels. Collective.

    Raises a ValueError if the file is no whole checkpoint, or if its parameters differ from those `expected`.
    """
    mesh_name, parameters, count = on_root(comm, lambda: _read_header(Path(path)))
    for key, value in json.loads(json.dumps(dict(expected or {}))).items():
        if parameters.get(key) != value:
            raise ValueError(f"{path} was saved with {key} = {parameters.get(key)}, not {value}")
    with short_path(Path(path), comm) as short, fd.CheckpointFile(short, "r", comm=comm) as file:
        mesh = file.load_mesh(mesh_name)
        names = [name for name in Iterate._fields if not (count and name == "control")]
        controls = {"control": tuple(file.load_function(mesh, f"control_{i}") for i in range(count))}
        iterate = Iterate(**controls | {name: file.load_function(mesh, name) for name in names})
    return Checkpoint(mesh, iterate, parameters)


def _read_header(path: Path) -> tuple[str, dict[str, Any], int]:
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
    return header["mesh"], json.loads(header["parameters"]), int(header.get("controls", 0))
