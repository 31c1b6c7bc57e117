"""Checkpoints: what is saved comes back, and a bad file or a failed write does no harm."""

from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD

from pde_models import Iterate, checkpoint
from pde_models.cases import unit_mesh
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
        if keywords.get("name") == "adjoint":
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
    "format 3, but": edited(lambda file: file["pde_models"].attrs.modify("format_version", 3)),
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
