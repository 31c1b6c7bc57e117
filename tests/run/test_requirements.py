"""The errors for a Firedrake or a PETSc that cannot work, and what a solve says about itself."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

from pde_models import ControlProblem
from pmm_petsc import Problem, Status, solve

CHECKOUT = Path(__file__).resolve().parents[2]


def import_beside_firedrake(version, directory):
    record = directory / f"firedrake-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    environment = os.environ | {"PYTHONPATH": f"{directory}{os.pathsep}{CHECKOUT}"}
    command = [sys.executable, "-c", "import pde_models"]
    return subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("version", ["2025.10.2", "2026.1.0", "2026.4.1", "2027.4.0.dev0"])
def test_another_firedrake_is_refused_by_name(version, tmp_path):
    last = import_beside_firedrake(version, tmp_path).stderr.splitlines()[-1]
    assert last.startswith(f"ImportError: pde_models supports Firedrake 2026.10, but {version} is installed")


def test_a_later_patch_of_firedrake_is_accepted(tmp_path):
    done = import_beside_firedrake("2026.10.7", tmp_path)
    assert done.returncode == 0, done.stderr


def small_qp():
    return Problem([1.0, -2.0, 3.0], Q=np.eye(3), A=[[1.0, 1.0, 1.0]], b=1.0, l1=0.5, lower=0.0)


def control_of_a_rod(n=40):
    h = 1 / (n + 1)
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / h
    states = np.arange(2 * n) < n
    return Problem(
        -h * states,
        Q=sparse.diags_array(h * np.where(states, 1, 0.1)),
        A=sparse.hstack([stiffness, -h * sparse.eye_array(n)]),
        b=0.0,
        weights=h,
        states=states,
    )


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_petsc_with_other_scalars_is_refused(monkeypatch, scalar):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(ValueError, match=f"real, double-precision .* has {scalar.__name__}: docs/install.md"):
        small_qp()


def test_a_control_problem_refuses_a_complex_petsc(monkeypatch):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F, J = (y - u) * v * fd.dx, (y**2 + u**2) * fd.dx
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(ValueError, match="real, double-precision .* has complex128"):
        ControlProblem(F, J, y, u)


@pytest.fixture
def remove(monkeypatch):
    """Make PETSc report that it was built without a package."""

    def remove(package):
        class Sys(PETSc.Sys):
            @staticmethod
            def hasExternalPackage(name):
                return name != package

        monkeypatch.setattr(PETSc, "Sys", Sys)

    return remove


@pytest.mark.parametrize(
    ("package", "pose", "preconditioner", "option"),
    [
        ("mumps", small_qp, "direct", "pmm_factor_pc_factor_mat_solver_type"),
        ("hypre", control_of_a_rod, "triangular", "pmm_schur_pc_type"),
        ("hypre", control_of_a_rod, "coupled", "pmm_"),
    ],
)
def test_a_missing_package_is_named_with_a_way_round(remove, package, pose, preconditioner, option):
    remove(package)
    with pytest.raises(ValueError, match=f"needs a PETSc with {package} .* another value for .*{option}"):
        solve(pose(), solver_parameters={"pmm_preconditioner": preconditioner})


@pytest.mark.parametrize(
    ("package", "pose", "parameters"),
    [
        ("hypre", small_qp, {}),
        ("hypre", control_of_a_rod, {"pmm_schur_pc_type": "gamg"}),
        ("mumps", control_of_a_rod, {}),
        ("mumps", small_qp, {"pmm_factor_pc_factor_mat_solver_type": "petsc"}),
    ],
)
def test_a_package_that_is_not_used_is_not_missed(remove, package, pose, parameters):
    remove(package)
    assert solve(pose(), solver_parameters=parameters).status == Status.OPTIMAL


@pytest.mark.parametrize(
    ("pose", "parameters", "expected"),
    [
        (small_qp, {"pmm_preconditioner": "direct"}, ("fgmres", "direct")),
        (small_qp, {"pmm_preconditioner": "diagonal"}, ("minres", "diagonal")),
        (control_of_a_rod, {}, ("minres", "diagonal (hypre)")),
        (
            control_of_a_rod,
            {"pmm_ksp_type": "fgmres", "pmm_schur_pc_type": "gamg"},
            ("fgmres", "diagonal (gamg)"),
        ),
    ],
)
def test_the_result_names_the_linear_solver(pose, parameters, expected):
    result = solve(pose(), solver_parameters=parameters)
    assert (result.krylov_method, result.preconditioner) == expected


def test_the_result_names_the_solver_that_took_over():
    result = solve(control_of_a_rod(), solver_parameters={"pmm_schur_pc_type": "none"})
    assert (result.status, result.preconditioner) == (Status.OPTIMAL, "triangular (LU)")


def launch(line, directory, ranks=1):
    """The lines that a script of run/ prints, and the linear solver in its JSON."""
    name, *words = line.split()
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, CHECKOUT / "run" / name, *words]
    done = subprocess.run(
        [*command, "--json", "out.json"], cwd=directory, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    record = json.loads((directory / "out.json").read_text())
    return done.stdout.splitlines(), (record["krylov_method"], record["preconditioner"])


def test_each_stage_is_announced_once_and_the_summary_names_the_linear_solver(tmp_path):
    lines, solver = launch("poisson.py --cells 64", tmp_path, ranks=2)
    *stages, iteration = [line for line in lines if "Poisson control" not in line][:5]
    assert stages == [
        "Building the mesh",
        "Compiling and assembling the forms",
        "Solving on coarse mesh 1 of 2, with 289 states",
        "Solving on coarse mesh 2 of 2, with 1089 states",
    ]
    assert iteration.split()[:2] == ["0", "PMM"]
    assert "linear solver  MINRES, preconditioner diagonal (geometric multigrid)" in lines
    assert solver == ("minres", "diagonal (geometric multigrid)")


def test_without_the_monitor_no_stage_is_announced(tmp_path):
    lines, _ = launch("poisson.py --cells 32 -pmm_monitor false", tmp_path)
    assert "Poisson control" in lines[0] and lines[1].split() == ["status", "OPTIMAL"]


def test_the_summary_of_an_application_names_the_linear_solver(tmp_path):
    pytest.importorskip("pandas")
    (tmp_path / "in.csv").write_text("x,y\n0,1\n1,3\n2,4\n3,8\n")
    lines, solver = launch("quantile_regression.py in.csv -pmm_preconditioner direct", tmp_path)
    assert any(re.fullmatch("linear solver +FGMRES, preconditioner direct", line) for line in lines)
    assert solver == ("fgmres", "direct")
