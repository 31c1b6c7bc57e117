"""run/poisson.py: in this process where that will do, since every launch imports Firedrake anew."""

import json
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest
from firedrake import PETSc

from pde_models import checkpoint

SCRIPT = Path(__file__).resolve().parents[2] / "run" / "poisson.py"


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def main(monkeypatch):
    """Run the script here, and give its exit code."""

    def run(line, **petsc_options):
        monkeypatch.setattr(sys, "argv", [str(SCRIPT), *line.split()])
        for name, value in petsc_options.items():
            PETSc.Options()[name] = value
        try:
            runpy.run_path(str(SCRIPT), run_name="__main__")
        except SystemExit as stop:
            return stop.code
        finally:
            for name in petsc_options:
                PETSc.Options().delValue(name)

    return run


def launch(line, ranks, script=SCRIPT, flags=()):
    command = ["mpiexec", "-n", str(ranks), sys.executable, *flags, script, *line.split()]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


def summary():
    return json.loads(Path("out.json").read_text())


def test_help_is_printed_once_without_firedrake():
    done = launch("--help", ranks=2, flags=["-X", "importtime"])
    assert done.returncode == 0 and done.stdout.count("usage:") == 1 and "--restart" in done.stdout
    assert "mpi4py" in done.stderr and "firedrake" not in done.stderr


def test_bad_argument_is_printed_once():
    done = launch("--json missing/out.json", ranks=2)
    assert done.returncode == 2 and not done.stdout
    assert done.stderr.count("cannot write missing/out.json") == 1 and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--cells 0", "--cells: must be a whole number, 1 or more"),
        ("--cells 2.5", "--cells: must be a whole number"),
        ("--cells 10000000000", "too many"),
        ("--l1 -1e-3", "--l1: must be a finite number, 0 or more"),
        ("--l2 nan", "--l2: must be a finite number"),
        ("--case Stadler", "invalid choice"),
        ("--dimension 1", "invalid choice"),
        ("--cell 16", "unrecognized arguments: --cell"),
        ("16", "unrecognized arguments: 16"),
        ("-cells 16", "with two dashes"),
        ("--pmm_tol=1e-8", "with one dash"),
        ("--json .", "not a regular file"),
        ("--checkpoint kept/out.h5", "Not a directory"),
        ("--plot out.txt", "must end in .png"),
        ("--output out", "must end in .pvd"),
        ("--json out --checkpoint ./out", "already uses that file"),
        ("--restart kept --json kept", "already uses that file"),
        ("--restart missing.h5", "cannot read missing.h5"),
        ("--restart kept --checkpoint kept", "not a checkpoint"),
    ],
)
def test_bad_argument_gets_one_line_and_touches_nothing(main, capfd, line, cause):
    Path("kept").write_text("kept")
    assert main(line) == 2
    out, err = capfd.readouterr()
    assert not out and err.count("\n") == 1 and cause in err
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("kept", "kept")]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"pmm_toll": 1e-8}, "did you mean pmm_tol"), ({"pmm_tol": "tight"}, "must be a number")],
)
def test_bad_petsc_option_fails_before_the_mesh_is_built(main, capfd, options, cause):
    assert main("", **options) == 2
    out, err = capfd.readouterr()
    assert not out and err.count("\n") == 1 and cause in err


def test_a_copy_elsewhere_writes_everything_on_two_ranks():
    outputs = "--json out.json --plot out.png --output out.pvd"
    done = launch(f"-pmm_tol 1e-9 --cells 32 -log_view {outputs}", ranks=2, script=shutil.copy(SCRIPT, "."))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("status         OPTIMAL") == done.stdout.count("  1 PMM objective") == 1
    assert "ControlSolve" in done.stdout and "Option left" not in done.stdout

    saved = summary()
    assert (saved["status"], saved["unknowns"], saved["ranks"], saved["l2"]) == (
        "OPTIMAL",
        2 * 33**2,
        2,
        0.01,
    )
    assert saved["objective"] == pytest.approx(0.21745971, rel=1e-6)
    assert max(saved["primal_residual"], saved["dual_residual"], saved["gap"]) <= 1e-9
    assert saved["newton_steps"] > 0 and saved["solve_seconds"] > 0 and 0.25 < saved["zero_share"] < 0.4
    assert saved["peak_memory_bytes"] > saved["largest_rank_memory_bytes"] > 1e7
    manual = (SCRIPT.parents[1] / "docs" / "poisson.md").read_text()
    assert [key for key in saved if f"`{key}`" not in manual] == []

    collection = Path(ElementTree.parse("out.pvd").find(".//DataSet").get("file"))
    tree = ElementTree.parse(collection)
    assert {"target", "state", "control", "adjoint"} <= {
        array.get("Name") for array in tree.iter("PDataArray")
    }
    assert [(collection.parent / piece.get("Source")).is_file() for piece in tree.iter("Piece")] == [
        True,
        True,
    ]
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert not list(Path().glob(".*"))


def test_every_parameter_reaches_the_problem(main):
    assert main("--case stadler --cells 16 --l1 1e-3 --l2 1e-6 --json out.json", pmm_tol=1e-8) == 0
    assert summary()["objective"] == pytest.approx(0.01554110, rel=1e-6)
    assert main("--case stadler --cells 16 --state-upper 0.1 --json out.json", pmm_tol=1e-8) == 0
    assert summary()["objective"] == pytest.approx(0.02800255, rel=1e-6)
    assert main("--dimension 3 --cells 4 --l1 1 --json out.json") == 0
    assert (summary()["unknowns"], summary()["zero_share"]) == (2 * 5**3, 1.0)


@pytest.mark.parametrize(
    ("line", "block"), [("", "geometric"), ("--schur hypre", "hypre"), ("--schur mumps", "LU")]
)
def test_minres_runs_with_the_schur_block_asked_for(main, line, block):
    assert main(f"--cells 32 --json out.json {line}") == 0
    saved = summary()
    assert saved["krylov_method"] == "minres" and saved["preconditioner"].startswith(f"diagonal ({block}")
    assert saved["objective"] == pytest.approx(0.21745971, rel=1e-6)


def test_options_that_clash_are_refused_before_the_mesh_is_built(main, capfd):
    assert main("--cells 8 --schur hypre", pmm_preconditioner="coupled") == 2
    printed = capfd.readouterr()
    assert "does not apply" in printed.err and "Building" not in printed.out


@pytest.mark.parametrize(
    ("line", "options", "status"),
    [("", {"pmm_max_it": 1}, "MAX_ITERATIONS"), ("--state-upper -1e-1", {}, "INFEASIBLE")],
)
def test_a_failed_solve_is_reported_and_exits_with_one(main, capfd, line, options, status):
    assert main(f"--cells 16 --json out.json {line}", **options) == 1
    assert summary()["status"] == status and status in capfd.readouterr().err


def test_a_full_disk_does_not_cost_the_solve(main, capfd, full_disk):
    line = "--cells 8 --checkpoint run.h5 --json out.json"
    assert main(f"{line} --l1 0.02") == 0
    old = Path("run.h5").read_bytes()
    with full_disk(len(old) // 2):
        assert main(line) == 2
    err = capfd.readouterr().err
    assert err.count("\n") == 1 and "cannot write run.h5" in err
    assert (summary()["status"], summary()["l1"]) == ("OPTIMAL", 0.01) and Path("run.h5").read_bytes() == old


def test_a_later_checkpoint_makes_up_for_one_that_failed(main, capfd, monkeypatch):
    def fail_once(*_):
        monkeypatch.setattr(checkpoint, "save", save)
        raise ValueError("cannot write run.h5")

    save = checkpoint.save
    monkeypatch.setattr(checkpoint, "save", fail_once)
    assert main("--cells 8 --checkpoint run.h5") == 0
    assert "cannot write" in capfd.readouterr().err and checkpoint.load("run.h5").parameters["cells"] == 8


@pytest.mark.parametrize("error", [MemoryError(), PETSc.Error(55)], ids=["numpy", "petsc"])
def test_running_out_of_memory_gets_one_line(main, capfd, monkeypatch, error):
    def solve(*_, **__):
        raise RuntimeError("in a callback") from error

    monkeypatch.setattr("pde_models.solver.ControlSolver.solve", solve)
    assert main("--cells 2") == 2
    err = capfd.readouterr().err
    assert err.count("\n") == 1 and "out of memory" in err


def test_too_little_memory_is_found_before_the_mesh_is_built(main, capfd, monkeypatch):
    monkeypatch.setattr("pmm_petsc.backend.memory.free_bytes", lambda _: 1e8)
    assert main("") == 2
    out, err = capfd.readouterr()
    assert not out and "2,101,250 unknowns needs about" in err


def test_a_killed_run_goes_on_with_another_number_of_ranks(main, capfd):
    line = "--case stadler --cells 32 --l2 1e-6 --checkpoint run.h5 -pmm_tol 1e-8"
    with subprocess.Popen([sys.executable, SCRIPT, *line.split()], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (Path("run.h5").exists() and list(Path().glob(".*/run.h5"))):
            time.sleep(0.002)
        process.kill()  # while it writes a later checkpoint
    assert process.returncode == -signal.SIGKILL

    assert main("--restart run.h5 --l2 1e-4") == 2
    assert "saved with l2 = 1e-06, not 0.0001" in capfd.readouterr().err
    done = launch("--restart run.h5 --checkpoint run.h5 --cells 32 --json out.json -pmm_tol 1e-8", ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary()["objective"] == pytest.approx(0.01559084, rel=1e-6)
    assert (summary()["case"], summary()["l2"], summary()["coarse_newton_steps"]) == ("stadler", 1e-6, [])

    steps = summary()["newton_steps"]
    assert main("--restart run.h5 --json out.json") == 0
    assert summary()["newton_steps"] < steps / 2
