"""run/heat.py. What it shares with run/poisson.py is tested with that."""

import json
import runpy
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import PETSc
from PIL import Image

from pde_models import Iterate, cases, checkpoint

SCRIPT = Path(__file__).resolve().parents[2] / "run" / "heat.py"


@pytest.fixture
def main(monkeypatch, tmp_path):
    """Run the script here, in an empty directory, and give its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pde_models.output.sampling.PIXELS", 16)
    before = PETSc.Options().getAll()

    def run(line):
        monkeypatch.setattr(sys, "argv", [str(SCRIPT), *line.split()])
        with pytest.raises(SystemExit) as ending:
            runpy.run_path(str(SCRIPT), run_name="__main__")
        return ending.value.code

    yield run
    for name in PETSc.Options().getAll().keys() - before.keys():
        PETSc.Options().delValue(name)


def summary():
    return json.loads(Path("out.json").read_text())


def test_a_solve_writes_its_files_and_restarts(main, capfd):
    assert main("--case slow --cells 8 --steps 8 --json out.json --output out.pvd --checkpoint out.h5") == 0
    saved = summary()
    assert saved["objective"] == pytest.approx(0.00411902, rel=2e-6)
    expected = dict(format_version=1, case="slow", cells=8, steps=8, l1=4e-3, l2=2e-4, unknowns=2 * 8 * 9**2)
    assert {key: saved[key] for key in expected} == expected
    controls = checkpoint.load("out.h5").iterate.control
    assert 0 < saved["zero_share"] == pytest.approx(np.mean([u.dat.data_ro == 0 for u in controls]))
    entries = list(ElementTree.parse("out.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [k / 8 for k in range(9)]
    piece = Path(entries[-1].get("file")).read_bytes()
    assert all(f'Name="{name}"'.encode() in piece for name in ("target", "state", "control", "adjoint"))

    assert main("--restart out.h5 --steps 16") == 2
    assert "saved with steps = 8, not 16" in capfd.readouterr().err
    assert main("--restart out.h5 --json out.json") == 0
    assert summary()["objective"] == pytest.approx(saved["objective"], rel=1e-6)
    assert summary()["newton_steps"] <= 1 < saved["newton_steps"]


def test_a_failed_solve_is_still_drawn_and_exits_with_one(main, capfd):
    PETSc.Options()["pmm_max_it"] = 1
    assert main("--cells 4 --steps 2 --l1 1e-4 --l2 1e-5 --json out.json --plot out.gif") == 1
    assert [summary()[key] for key in ("status", "case", "l1", "l2")] == [
        "MAX_ITERATIONS",
        "orbit",
        1e-4,
        1e-5,
    ]
    assert "MAX_ITERATIONS" in capfd.readouterr().err
    with Image.open("out.gif") as movie:
        assert movie.n_frames == 2


def test_the_targets_circle_and_leave_the_problem_as_it_was():
    problem = cases.heat_control("orbit", 4, 4)
    targets, x = cases.targets_of(problem), problem.mesh.coordinates.dat.data_ro
    assert targets.times.tolist() == [0.25, 0.5, 0.75, 1]
    for target, centre in zip(targets, [(0.5, 0.75), (0.25, 0.5), (0.5, 0.25), (0.75, 0.5)], strict=True):
        assert target.dat.data_ro == pytest.approx(np.exp(-40 * ((x - centre) ** 2).sum(axis=1)))
    assert float(problem.time) == 0 and not cases.target_of(problem).dat.data_ro.any()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--steps 0", "--steps: must be a whole number, 1 or more"),
        ("--steps 10000000000000000", "too many"),
        ("--case paper", "invalid choice"),
        ("--plot out.mp4", "or .gif"),
        ("--checkpoint missing/out.h5", "cannot write"),
    ],
)
def test_bad_argument_gets_one_line(main, capfd, line, cause):
    assert main(line) == 2
    out, err = capfd.readouterr()
    assert not out and err.count("\n") == 1 and cause in err


def test_too_little_memory_is_found_before_the_mesh_is_built(main, capfd, monkeypatch):
    monkeypatch.setattr("pmm_petsc.backend.memory.free_bytes", lambda _: 1e8)
    monkeypatch.delattr(cases, "unit_mesh")
    assert main("") == 2
    assert "128 steps, with 4,260,096 unknowns, needs about" in capfd.readouterr().err


def test_a_steady_checkpoint_is_refused(main, capfd):
    problem = cases.poisson_control("paper", 2)
    checkpoint.save("steady.h5", Iterate.zero(problem.y, problem.u), {"case": "paper"})
    assert main("--restart steady.h5") == 2
    assert "checkpoint of another script" in capfd.readouterr().err


@pytest.mark.slow
def test_two_ranks_write_everything(main):
    line = "--cells 8 --steps 8 --json out.json --output out.pvd --plot out.png --checkpoint out.h5"
    command = ["mpiexec", "-n", "2", sys.executable, SCRIPT, *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr
    assert Path("out.png").read_bytes().startswith(b"\x89PNG") and len(list(Path("out").glob("*.pvtu"))) == 9
    assert main("--restart out.h5 --json out.json") == 0
    assert summary()["objective"] == pytest.approx(0.00782598, rel=1e-6) and summary()["newton_steps"] <= 1
