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
from pyadjoint import no_annotations

from pde_models.assembly import nodal
from pde_models.forms.parts import unrestricted
from pde_models.forms.spaces import each, is_on_points, is_real, pieces
from pde_models.output import packs, points, restart, series
from pde_models.output.hdf5 import ReservingFile
from pde_models.result import FullIterate, Iterate, multipliers_of, tail_of
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.backend.files import on_root, short_path, staged

__all__ = ["Checkpoint", "load", "save"]

FORMAT_VERSION = 4  # for controls on points. Else trajectories make format 3, and a list or a Real format 2.
_GROUP = "/pde_models"
_JSON = {1: ["parameters"], 2: ["parameters", "controls"], 3: ["parameters", "controls", "times", "series"]}
_JSON[4] = ["parameters", "controls", "points"]
_DRAFT_NAME = 40  # characters of the name that the draft keeps, so that MPI can open it however long that is


class Checkpoint(NamedTuple):
    """Pose the problem on `mesh`, and give `iterate` to `ControlSolver.solve` as its start."""

    mesh: fd.MeshGeometry
    iterate: Iterate
    parameters: dict[str, Any]


@no_annotations
def save(path: str | Path, iterate: Iterate, parameters: Mapping[str, Any] | None = None) -> None:
    """Write `iterate`, and `parameters` as JSON. `path` is always a whole file, old or new. Collective."""
    in_time = isinstance(iterate.state, Trajectory)
    if any(isinstance(field, Trajectory) != in_time for field in iterate):
        raise ValueError("the fields of an iterate must be all Functions or all trajectories")
    first = Iterate(*(field[0] for field in iterate)) if in_time else iterate
    mesh, several = pieces(first.state)[0].function_space().mesh(), isinstance(first.control, tuple)
    spaces = [control.function_space() for control in each(first.control)]
    if any(U.mesh() is not mesh and not is_on_points(U) for U in spaces):
        raise ValueError("a checkpoint cannot hold a control on a Submesh")
    functions = {name: f for field in Iterate._fields for name, f in _named(field, getattr(first, field))}
    # Firedrake cannot store a Real vector, so the header takes the values of all Real controls.
    reals = {
        name: f.dat.data_ro.reshape(f.ufl_shape).tolist()
        for name, f in functions.items()
        if is_real(f.function_space())
    }
    rows = iterate.control.arrays if in_time else [nodal.values(f)[None] for f in each(first.control)]
    on_points = {
        name: points.as_lists(f, own)
        for (name, f), own in zip(_named("control", first.control), rows, strict=True)
        if is_on_points(f.function_space())
    }
    version = 4 if on_points else 3 if in_time else 2 if several or reals else 1
    header = {"format_version": version, "mesh": mesh.name, "parameters": json.dumps(dict(parameters or {}))}
    if version > 1:
        header["controls"] = json.dumps({"count": len(first.control) if several else None, "real": reals})
    if on_points:
        header["points"] = json.dumps(on_points)
    with (
        staged(Path(path), mesh.comm, Path(path).name[-_DRAFT_NAME:]) as draft,
        short_path(draft, mesh.comm) as short,
        ReservingFile(short, Path(path), mesh) as file,
    ):
        for name, function in functions.items():
            if name not in reals | on_points:
                # A copy: mixed parts are stored by their own names, and restricted spaces not at all.
                whole = fd.Function(unrestricted(function.function_space()), name=name)
                nodal.fill(whole, nodal.values(function))
                file.save_function(whole)
        if in_time:
            header |= _write_trajectories(file, iterate)
        hierarchy = restart.write_hierarchy(file, mesh)
        multipliers = restart.write_multipliers(file, mesh, multipliers_of(iterate))
        if (tail := tail_of(iterate).tolist()) or hierarchy or multipliers:
            header["restart"] = json.dumps({"hierarchy": hierarchy, "multipliers": multipliers, "tail": tail})
        file.save_header(_GROUP, header)


@no_annotations
def load(
    path: str | Path, expected: Mapping[str, Any] | None = None, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Checkpoint:
    """Read what `save` wrote. The mesh keeps the multigrid of its hierarchy. Collective.

    Raises a ValueError if the file is no whole checkpoint, or if its parameters differ from those `expected`.
    """
    header = on_root(comm, lambda: _read_header(Path(path)))
    parameters = header["parameters"]
    for key, value in json.loads(json.dumps(dict(expected or {}))).items():
        if parameters.get(key) != value:
            raise ValueError(f"{path} was saved with {key} = {parameters.get(key)}, not {value}")
    with short_path(Path(path), comm) as short, fd.CheckpointFile(short, "r", comm=comm) as file:
        mesh = file.load_mesh(header["mesh"])
        controls, clouds = header.get("controls", {}), points.Clouds(mesh)
        on_points = {name: clouds.read(lists, name) for name, lists in header.get("points", {}).items()}

        def read(name: str) -> Any:
            if name == "control" and controls.get("count"):
                return tuple(read(f"control_{i}") for i in range(controls["count"]))
            if name in controls.get("real", {}):
                return restart.real_function(mesh, np.array(controls["real"][name]), name)
            return on_points[name][0] if name in on_points else file.load_function(mesh, name)

        iterate = Iterate(*map(read, Iterate._fields))
        if "series" in header:
            iterate = _read_trajectories(
                file, iterate, header, {name: rows for name, (_, rows) in on_points.items()}
            )
        if notes := json.loads(header.get("restart", "{}")):
            iterate = FullIterate.of(
                iterate, restart.read_multipliers(file, mesh, notes["multipliers"]), notes.get("tail", ())
            )
            if notes["hierarchy"]:
                restart.read_hierarchy(file, mesh)
    return Checkpoint(mesh, iterate, parameters)


def _named(field: str, item: Any) -> list[tuple[str, fd.Function]]:
    """The Functions of a field, with their names in the file."""
    return [(f"{field}_{i}", f) for i, f in enumerate(item)] if isinstance(item, tuple) else [(field, item)]


def _write_trajectories(file: fd.CheckpointFile, iterate: Iterate) -> dict[str, str]:
    """Those that vary in time. Returns what the header needs to know of them."""
    times, written = {}, {}
    for field, trajectory in iterate._asdict().items():
        times[field] = trajectory.times.tolist()
        for (name, _), member in zip(_named(field, trajectory.like), series.members(trajectory), strict=True):
            if not (series.is_steady(member) or is_on_points(member.like.function_space())):
                written[name] = packs.write(file, name, member)
    return {"times": json.dumps(times), "series": json.dumps(written)}


def _read_trajectories(
    file: fd.CheckpointFile, first: Iterate, header: dict[str, Any], known: dict[str, np.ndarray]
) -> Iterate:
    trajectories = []
    for field, item in first._asdict().items():
        times = np.array(header["times"][field])
        arrays = [
            known[name]
            if name in known
            else packs.read(file, name, function, times, header["series"].get(name))
            for name, function in _named(field, item)
        ]
        trajectories.append(Trajectory(item, arrays, times, field))
    return Iterate(*trajectories)


def _read_header(path: Path) -> dict[str, Any]:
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
    in_json = {*_JSON[header["format_version"]], *_JSON[3 if "series" in header else 1]}
    if not {"mesh", *in_json} <= header.keys():
        raise ValueError(f"{path} is damaged: its header is not whole")
    return header | {key: json.loads(header[key]) for key in in_json}
