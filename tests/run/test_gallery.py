"""The gallery's scripts. The catalogue in tests/pde_models checks their kinds of problem against Clarabel."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from pde_models import ControlSolver

CHECKOUT = Path(__file__).resolve().parents[2]
SCRIPTS = sorted(path.stem for path in CHECKOUT.glob("run/*.py") if "\ndef build(" in path.read_text())


@pytest.fixture
def script(monkeypatch, tmp_path):
    """Run a script's main, and give the problem that it solved."""
    monkeypatch.chdir(tmp_path)

    def run(name, *words):
        main = runpy.run_path(str(CHECKOUT / "run" / f"{name}.py"))["main"]
        problems = []

        def solver(problem, **keywords):
            problems.append(problem)
            return ControlSolver(problem, **keywords)

        monkeypatch.setitem(main.__globals__, "ControlSolver", solver)
        monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
        main()
        return problems[0]

    return run


@pytest.mark.parametrize("name", SCRIPTS)
def test_script_finds_a_sparse_control_and_draws_it(script, capfd, name):
    problem = script(name, "--plot", "out.png")
    control = problem.u.dat.data_ro
    assert 0.2 < np.mean(control == 0) < 1
    assert problem.control_bounds[0] <= control.min() and control.max() <= problem.control_bounds[1]
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert f"images/{name}.png" in (CHECKOUT / "docs" / "gallery.md").read_text()
    assert (CHECKOUT / "docs" / "images" / f"{name}.png").is_file()

    out = capfd.readouterr().out
    assert ("a local optimum" in out) == (name == "semilinear")
    if name == "convection_diffusion":
        assert problem.y.dat.data_ro.max() == 0.5
    if name == "l1_sweep":
        _, objectives, zeros, _ = np.loadtxt(out.replace("%", "").splitlines(), skiprows=1).T
        assert objectives[1] == pytest.approx(0.02499316, rel=1e-5)
        assert np.all(np.diff(zeros) > 0) and np.all(np.diff(objectives, 2) < 0)  # concave in l1


def test_boundary_control_on_another_mesh(script, data_dir):
    problem = script("boundary_control", "--mesh", data_dir / "gmsh" / "unit_circle.msh")
    x, control = problem.mesh.coordinates.dat.data_ro, problem.u.dat.data_ro
    assert not control[np.linalg.norm(x, axis=1) < 0.99].any()
    assert control[x[:, 0].argmin()] > 0 > control[x[:, 0].argmax()]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--mesh", "missing.msh"], "cannot read"),
        (["--mesh", __file__], "end in .msh"),
        (["--tags", "7"], "no boundary tagged 7"),
        (["--refinement", "-1"], "0 or more"),
    ],
)
def test_bad_arguments(script, words, cause):
    with pytest.raises(ValueError, match=cause):
        script("boundary_control", *words)
