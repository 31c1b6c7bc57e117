"""Arguments beside PETSc options, and output files that are whole or untouched."""

import json
import os
import subprocess
import sys

import pytest
from mpi4py import MPI

from pmm_petsc import command_line

SELF = MPI.COMM_SELF


def parse(line):
    parser = command_line.Parser("")
    parser.add_argument("file")
    parser.add_argument("--least", type=float)
    return vars(parser.parse(line.split()))


@pytest.mark.parametrize(
    "line",
    [
        "a.csv --least -1e-3",
        "-pmm_tol 1e-8 a.csv -log_view --least=-0.001",
        "--least -.001 -shift -2 a.csv -pmm_view -log_view :log.txt",
    ],
)
def test_petsc_options_and_their_values_are_left_alone(line):
    assert parse(line) == {"file": "a.csv", "least": -1e-3}


@pytest.mark.parametrize(
    "line, cause",
    [
        ("a.csv -least 1", "two dashes"),
        ("a.csv --pmm_tol 1e-8", "one dash"),
        ("a.csv --lest 1", "unrecognized"),
        ("-pmm_view a.csv", "put the file before"),
    ],
)
def test_mistyped_arguments(line, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").touch()
    with pytest.raises(ValueError, match=cause):
        parse(line)


def test_a_file_is_replaced_through_its_link_and_keeps_its_mode(tmp_path):
    file, link = tmp_path / "file", tmp_path / "link"
    file.touch(mode=0o600)
    link.symlink_to(file)
    command_line.write_json(link, {"values": [1.5, float("nan")], "objective": float("inf")}, SELF)
    assert json.loads(file.read_text()) == {"values": [1.5, None], "objective": None}
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o600


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    file = tmp_path / "file"
    file.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ValueError, match="cannot write .*No space"):
        command_line.write_text(file, "new", SELF)
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "names, cause",
    [
        (["missing/out"], "No such file"),
        (["."], "not a regular file"),
        (["out", "./out"], "already uses"),
        (["input"], "already uses"),
    ],
)
def test_outputs_are_checked_for_every_rank(tmp_path, names, cause):
    with pytest.raises(ValueError, match=cause):
        command_line.check_outputs([tmp_path / name for name in names], MPI.COMM_WORLD, [tmp_path / "input"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parallel([1, 2])
def test_a_file_error_on_the_first_rank_reaches_all(tmp_path):
    with pytest.raises(ValueError, match="No such file"):
        command_line.on_root(MPI.COMM_WORLD, (tmp_path / "missing").read_text)


@pytest.mark.parametrize("short_of_memory", [(2,), (0, 1, 2)])
def test_ranks_that_run_out_of_memory_end_the_run_with_one_line(short_of_memory):
    code = f"""
from mpi4py import MPI
from pmm_petsc.command_line import run
MPI.COMM_WORLD.barrier()
run(lambda: bytes(2**60) if MPI.COMM_WORLD.rank in {short_of_memory} else MPI.COMM_WORLD.barrier())"""
    command = ["mpiexec", "-n", "3", sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and done.stderr.count("out of memory") == 1 and "Traceback" not in done.stderr
