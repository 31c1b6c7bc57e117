"""Checkpoints: what is saved comes back, and a bad file or a failed write does no harm."""

import json
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD

from pde_models import ControlSolver, Iterate, checkpoint
from pde_models.assembly import nodal
from pde_models.cases import heat_control, heat_control_on, unit_mesh
from pde_models.forms.spaces import each, is_real, pieces
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.command_line import on_root

PARAMETERS = {"case": "stadler", "l1": 1e-3, "cells": 4, "state_upper": None}


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path) / "run.h5"


def fields(mesh):
    x, y = mesh.coordinates.dat.data_ro.T
    return [k + np.sin(k * x) + y**k for k in range(1, 5)]


def iterate_on(mesh):
    V = fd.FunctionSpace(mesh, "CG", 1)
    iterate = Iterate.zero(fd.Function(V), fd.Function(V))
    for function, values in zip(iterate, fields(mesh), strict=True):
        function.dat.data_wo[:] = values
    return iterate


def assert_whole(path, comm=COMM_WORLD):
    mesh, iterate, parameters = checkpoint.load(path, PARAMETERS, comm)
    assert parameters == PARAMETERS
    for function, values in zip(iterate, fields(mesh), strict=True):
        np.testing.assert_allclose(function.dat.data_ro, values, rtol=1e-14)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("extruded", [True, False])
def test_round_trip_between_rank_counts(path, extruded):
    checkpoint.save(path, iterate_on(unit_mesh(24, extruded=extruded)), PARAMETERS)
    assert_whole(path)
    if COMM_WORLD.rank == 0:
        assert_whole(path, COMM_SELF)
        checkpoint.save(path, iterate_on(unit_mesh(2, extruded=extruded, comm=COMM_SELF)), PARAMETERS)
    assert_whole(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parallel([1, 2])
def test_a_failed_save_leaves_the_good_file(path, monkeypatch):
    iterate = iterate_on(unit_mesh(4))
    checkpoint.save(path, iterate, PARAMETERS)
    save_function = fd.CheckpointFile.save_function

    def fill_the_disk(file, function, **keywords):
        if function.name() == "adjoint":
            raise OSError("No space left on device")
        save_function(file, function, **keywords)

    monkeypatch.setattr(fd.CheckpointFile, "save_function", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        checkpoint.save(path, iterate, {})
    assert_whole(path)
    assert list(path.parent.iterdir()) == [path]


def test_saving_through_a_link_keeps_the_link_and_the_permissions(path):
    path.touch(mode=0o600)
    link = path.with_name("latest.h5")
    link.symlink_to(path)
    checkpoint.save(link, iterate_on(unit_mesh(4)), PARAMETERS)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_whole(path)


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


DAMAGE = {
    "No such file": Path.unlink,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-1000]),
    "no HDF5 file": lambda path: path.write_bytes(b""),
    "not a checkpoint of pde_models": edited(lambda file: file.pop("pde_models")),
    "format 5, but": edited(lambda file: file["pde_models"].attrs.modify("format_version", 5)),
    "damaged": edited(lambda file: file["pde_models"].attrs.pop("mesh")),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_file_is_refused_on_every_rank(path, message):
    checkpoint.save(path, iterate_on(unit_mesh(4)), PARAMETERS)
    on_root(COMM_WORLD, lambda: bool(DAMAGE[message](path)))
    with pytest.raises(ValueError, match=message):
        checkpoint.load(path)


def test_other_parameters_are_refused(path):
    checkpoint.save(path, iterate_on(unit_mesh(4)), PARAMETERS)
    with pytest.raises(ValueError, match="saved with state_upper = None, not 0.1"):
        checkpoint.load(path, {"l1": 1e-3, "state_upper": 0.1})


def test_steady_files_keep_their_formats(path):
    iterate = iterate_on(unit_mesh(2))
    for version, control in (1, iterate.control), (2, (iterate.control,)):
        checkpoint.save(path, iterate._replace(control=control))
        with h5py.File(path) as file:
            assert file["pde_models"].attrs["format_version"] == version


@pytest.mark.parallel([1, 3])
def test_a_restricted_state_comes_back_in_the_whole_space(path):
    iterate = iterate_on(fd.UnitSquareMesh(3, 3))
    restricted = fd.Function(fd.RestrictedFunctionSpace(iterate.state.function_space(), ["on_boundary"]))
    nodal.fill(restricted, iterate.state.dat.data_ro)
    checkpoint.save(path, iterate._replace(state=restricted), PARAMETERS)
    assert_whole(path)


def profile(like):
    """This rank's values of a field that differs from node to node, and between components."""
    arrays = []
    for number, piece in enumerate(pieces(like), 1):
        V = piece.function_space()
        if is_real(V):
            arrays.append(np.arange(1, 1 + V.value_size * (V.comm.rank == 0)) / 3)
        else:
            x, y = fd.SpatialCoordinate(V.mesh())
            values = fd.as_vector([1 + x, 2 + y]) if V.value_shape else x + 3 * y
            arrays.append(number * fd.Function(V.collapse()).interpolate(values).dat.data_ro.ravel())
    return np.concatenate(arrays)


def trajectory_of(like, times, name, steady=()):
    factors = [
        np.ones(times.size) if i in steady else np.cos(times + len(name)) for i in range(len(each(like)))
    ]
    return Trajectory(like, list(map(np.outer, factors, map(profile, each(like)))), times, name)


def trajectories_of(y, u, times):
    ends = times[1:]
    return Iterate(
        trajectory_of(y, times, "state"),
        trajectory_of(u, ends, "control", steady=(1, 3)),
        trajectory_of(y, ends, "adjoint"),
        trajectory_of(y, ends, "state_multiplier", steady=(0,)),
    )


def assert_whole_in_time(path, times, comm=COMM_WORLD):
    loaded = checkpoint.load(path, PARAMETERS, comm).iterate
    expected = trajectories_of(loaded.state.like, loaded.control.like, times)
    for ours, theirs in zip(expected, loaded, strict=True):
        assert np.array_equal(theirs.times, ours.times) and theirs.name == ours.name
        for wanted, found in zip(ours.arrays, theirs.arrays, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-13)
    return loaded


@pytest.mark.parallel([1, 3])
def test_a_mixed_state_and_every_kind_of_control_at_a_thousand_times(path):
    mesh, times = fd.UnitSquareMesh(3, 3), np.linspace(0, 3, 1001) ** 2
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    y = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * V * R)
    u = tuple(map(fd.Function, [V, V, fd.VectorFunctionSpace(mesh, "R", 0, dim=20), R, R]))
    checkpoint.save(path, trajectories_of(y, u, times), PARAMETERS)
    loaded = assert_whole_in_time(path, times, COMM_WORLD)
    assert loaded.state[-1].ufl_element() == y.ufl_element()
    assert [f.ufl_element() for f in loaded.control[0]] == [f.ufl_element() for f in u]
    assert float(loaded.control[-1][4]) == np.cos(9 + len("control")) * (1 / 3)  # on every rank
    if COMM_WORLD.rank == 0:
        with h5py.File(path) as file:
            header = dict(file["pde_models"].attrs)
        assert header["format_version"] == 3
        assert set(json.loads(header["series"])) == {
            "state",
            "adjoint",
            "control_0",
            "control_2",
            "control_4",
        }
        if COMM_WORLD.size > 1:
            assert_whole_in_time(path, times, COMM_SELF)


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("steps", [1, 3])
def test_a_trajectory_of_fluxes(path, steps):
    mesh, times = fd.UnitSquareMesh(3, 3), np.arange(steps + 1.0)
    y, u = (fd.Function(fd.FunctionSpace(mesh, *element)) for element in [("RT", 1), ("DG", 0)])
    checkpoint.save(path, trajectories_of(y, u, times), PARAMETERS)
    assert_whole_in_time(path, times)
    if COMM_WORLD.rank == 0:
        assert_whole_in_time(path, times, COMM_SELF)


@pytest.mark.parallel(3)
def test_a_solve_in_time_goes_on_with_more_ranks(path):
    if COMM_WORLD.rank == 0:
        solver = ControlSolver(heat_control("orbit", 8, 8, comm=COMM_SELF))
        checkpoint.save(path, solver.solve().iterate)
    mesh, start, _ = checkpoint.load(path)
    result = ControlSolver(heat_control_on(mesh, "orbit", 8)).solve(start)
    assert result.objective == pytest.approx(0.00782598, rel=1e-6)
    assert result.counts.newton <= 1
