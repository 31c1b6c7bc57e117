"""What holds for every kind of file: a full disk does no harm, and pyadjoint's tape is left alone."""

import errno
import os
from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from firedrake import COMM_WORLD
from pyadjoint import Tape, continue_annotation, pause_annotation, set_working_tape

from pde_models import Iterate, checkpoint
from pde_models.plotting import plot, write_paraview
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.command_line import write_json

WRITERS = {
    "steady.h5": lambda path, y: checkpoint.save(path, Iterate(*[y[0]] * 4)),
    "series.h5": lambda path, y: checkpoint.save(path, Iterate(*[y] * 4)),
    "out.pvd": write_paraview,
    "row.png": lambda path, y: plot(path, {"y": y[0]}),
    "row.jpg": lambda path, y: plot(path, {"y": y[0]}),
    "movie.gif": lambda path, y: plot(path, {"y": y}),
    "out.json": lambda path, y: write_json(path, {"times": y.times.tolist()}, COMM_WORLD),
}


@pytest.fixture
def states(monkeypatch):
    monkeypatch.setattr("pde_models.output.sampling.PIXELS", 16)
    mesh, times = fd.UnitSquareMesh(4, 4), np.array([1.0, 2.0])
    y = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    return Trajectory(y, [np.outer(times, mesh.coordinates.dat.data_ro[:, 0])], times, "y")


@pytest.fixture
def folder(tmp_path):
    return COMM_WORLD.bcast(tmp_path)


def contents(folder):
    COMM_WORLD.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    COMM_WORLD.barrier()
    return found


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_one_error_and_keeps_the_old_file(name, states, folder, full_disk):
    WRITERS[name](folder / name, states)
    old = contents(folder)
    largest = max(len(content or b"") for content in old.values())
    for share in 0, 0.5, 0.995:
        with pytest.raises(ValueError, match=f"cannot write .*{name}: ") as caught:
            with full_disk(int(share * largest)):
                WRITERS[name](folder / name, states)
        assert len(set(COMM_WORLD.allgather(str(caught.value)))) == 1
        assert contents(folder) == old


@pytest.mark.parallel(3)
@pytest.mark.parametrize("name", ["series.h5", "out.pvd"])
def test_one_rank_without_room_stops_all(name, states, folder, full_disk):
    WRITERS[name](folder / name, states)
    old = contents(folder)
    with pytest.raises(ValueError, match="cannot write"):
        with full_disk(100) if COMM_WORLD.rank == 2 else nullcontext():
            WRITERS[name](folder / name, states)
    assert contents(folder) == old


@pytest.mark.parallel([1, 3])
def test_a_checkpoint_asks_for_its_space_where_it_cannot_take_it(states, folder, monkeypatch):
    monkeypatch.delattr(os, "posix_fallocate", raising=False)  # as on macOS
    WRITERS["steady.h5"](folder / "run.h5", states)
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1000}))
    with pytest.raises(ValueError, match=os.strerror(errno.ENOSPC)):
        WRITERS["steady.h5"](folder / "run.h5", states)


@pytest.mark.parallel([1, 3])
def test_nothing_is_taped(states, folder):
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            for name, write in WRITERS.items():
                write(folder / name, states)
            checkpoint.load(folder / "series.h5")
        finally:
            pause_annotation()
    assert not tape.get_blocks()
    assert all((folder / name).stat().st_size for name in WRITERS)
