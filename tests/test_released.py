"""What version 0.1.0 (commit 812abf4) gave its users goes on working: names, signatures, scripts and files.

Add to the tables, but change no entry. The scripts in released/ are verbatim copies, and stay so.
"""

import inspect
import json
import math
import runpy
import sys
from dataclasses import fields
from functools import reduce
from importlib import import_module
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

SCRIPTS = Path(__file__).parent / "released"

SIGNATURES = {
    "pmm_petsc": {
        "Problem": "c, *, Q=None, A=None, b=None, b_lower=None, b_upper=None, C=None, d=None, terms=(),"
        " l1=None, lower=None, upper=None, constant=0.0, weights=None, states=None, prolongations=(),"
        " comm=None",
        "Problem.update": "self, **data",
        "Problem.destroy": "self",
        "Solver": "problem, *, solver_parameters=None, options_prefix=None",
        "Solver.solve": "self, start=None, callback=None, *, tolerance=None, quiet=False",
        "Solver.view": "self, viewer=None",
        "Solver.destroy": "self",
        "Result.destroy": "self",
        "solve": "problem, *, solver_parameters=None, options_prefix=None, start=None, callback=None",
        "to_numpy": "vec",
        "Start": "x, y=None, z=None",
        "Absolute": "C, d=0.0",
        "Maximum": "C1, d1, C2, d2",
    },
    "pmm_petsc.models": {
        "cvar_portfolio": "returns, alpha=0.05, min_return=None, max_weight=1.0, *, comm=None",
        "masd_portfolio": "returns, min_return=None, max_weight=1.0, *, comm=None",
        "quantile_regression": "X, y, quantile=0.5, l1=0.0, l2=0.0, *, comm=None",
        "linear_svm": "X, y, l1=0.0, l2=0.0, *, comm=None",
    },
    "pmm_petsc.models.scripts": {
        "parser": "description, *target_flags, target_help",
        "add_penalties": "parser, default",
        "load": "arguments, labels",
        "solve_and_report": "problem, data, arguments, last_unknown, **details",
    },
    "pmm_petsc.command_line": {"run": "main"},
    "pmm_petsc.readers": {
        "ReadOptions": "*, format=None, labels='numbers', target=None, matrix=None, ignore=(), header=None,"
        " separator=None, decimal=None, encoding=None",
        "read_dataset": "path, options=None",
    },
    "pmm_petsc.cvxpy": {"PMM": "*, comm=COMM_SELF, options_prefix=None"},
    "pmm_petsc.sklearn": {
        "LinearSVC": "*, l1=2e-3, l2=2e-3, tol=1e-6, max_iter=500, solver_parameters=None, comm=None",
        "QuantileRegressor": "*, quantile=0.5, l1=5e-3, l2=5e-3, tol=1e-6, max_iter=500,"
        " solver_parameters=None, comm=None",
    },
    "pde_models": {
        "ControlProblem": "F, J, y, u, bcs=None, *, l1=0.0, control_bounds=(None, None),"
        " state_bounds=(None, None), control_measure=dx",
        "ControlSolver": "problem, *, solver_parameters=None, options_prefix=None",
        "ControlSolver.solve": "self, start=None, callback=None",
        "ControlSolver.view": "self, viewer=None",
        "ControlSolver.destroy": "self",
        "ControlConvergenceError": "result",
        "Iterate": "state, control, adjoint, state_multiplier",
    },
    "pde_models.cases": {
        "poisson_control": "case, cells, *, l1=None, l2=None, dimension=2, state_upper=None, hierarchy=True,"
        " extruded=True, comm=COMM_WORLD",
        "poisson_control_on": "mesh, case, *, l1=None, l2=None, state_upper=None",
        "unit_mesh": "cells, *, dimension=2, hierarchy=True, extruded=True, comm=COMM_WORLD",
        "target_of": "problem",
    },
    "pde_models.checkpoint": {
        "save": "path, iterate, parameters=None",
        "load": "path, expected=None, comm=COMM_WORLD",
    },
    "pde_models.plotting": {
        "Trace": "function, sub_domain='on_boundary'",
        "plot": "path, fields, *, height=0.5",
        "write_paraview": "path, *functions",
    },
    "pde_models.command_line": {
        "Parser": "description",
        "Parser.add_output": "self, flag, help, suffixes=(), needs=''",
        "Parser.add_input": "self, flag, help, default=None, writer=None",
        "Parser.parse": "self, words=None",
        "example_parser": "description",
        "number": "kind, least=-inf",
        "run": "main",
    },
    "pde_models.report": {
        "Summary.of": "problem, result",
        "Summary.write_json": "self, path, comm, **details",
    },
}
RESULT = "status objective x y y_hinge y_terms z certificate residuals counts times history"
MEMBERS = {
    ("pmm_petsc", "Result"): RESULT,
    ("pmm_petsc", "Solver"): "tolerance __enter__ __exit__",
    ("pmm_petsc.readers", "Dataset"): "X y names notes",
    ("pde_models", "ControlResult"): f"{RESULT} adjoint iterate local levels",
    ("pde_models", "ControlSolver"): "__enter__ __exit__",
}
STATUSES = dict(
    OPTIMAL=1, ITERATING=0, INFEASIBLE=-1, UNBOUNDED=-2, MAX_ITERATIONS=-3, TIME_LIMIT=-4, NUMERICAL_ERROR=-5
)
OPTIONAL_PACKAGES = {"pmm_petsc.cvxpy": "cvxpy", "pmm_petsc.sklearn": "sklearn"}


def find(module, name):
    if module in OPTIONAL_PACKAGES:
        pytest.importorskip(OPTIONAL_PACKAGES[module])
    return reduce(getattr, name.split("."), import_module(module))


def parameters(text):
    names = {"COMM_WORLD": MPI.COMM_WORLD, "COMM_SELF": MPI.COMM_SELF, "dx": fd.dx, "inf": math.inf}
    return inspect.signature(eval(f"lambda {text}: None", names)).parameters


def broken_by(new, old):
    """The parameters through which a call that was right may now fail, or mean something else."""
    broken = set()
    for place, (name, before) in enumerate(old.items()):
        now = new.get(name)
        if now is None or before.default not in (before.empty, now.default):
            broken.add(name)
        elif before.kind != before.KEYWORD_ONLY and now.kind != before.kind:
            broken.add(name)
        elif before.kind <= before.VAR_POSITIONAL and list(new).index(name) != place:
            broken.add(name)
    for name, now in new.items():
        variadic = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old and now.default is now.empty and not variadic:
            broken.add(name)
    return broken


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a, b=1, added=0, *, d=3, c=2", ""),
        ("a=0, b=1, c=2", ""),
        ("a, *, c=2", "b"),
        ("a, b=1, *, renamed=2", "c"),
        ("a, added=0, b=1, *, c=2", "b"),
        ("a, *, b=1, c=2", "b"),
        ("a, b=5, *, c", "bc"),
        ("a, b=1, *, c=2, d", "d"),
    ],
)
def test_what_counts_as_breaking_a_signature(new, broken):
    assert broken_by(parameters(new), parameters("a, b=1, *, c=2")) == set(broken)


@pytest.mark.parametrize(("module", "name"), [(m, name) for m in SIGNATURES for name in SIGNATURES[m]])
def test_signature(module, name):
    new = inspect.signature(find(module, name)).parameters
    assert not broken_by(new, parameters(SIGNATURES[module][name]))


@pytest.mark.parametrize(("module", "name"), MEMBERS)
def test_members(module, name):
    kind = find(module, name)
    stored = [field.name for field in fields(kind)] if hasattr(kind, "__dataclass_fields__") else []
    assert set(MEMBERS[module, name].split()) <= {*dir(kind), *stored}


def test_statuses_keep_their_numbers():
    assert {name: find("pmm_petsc", "Status")[name] for name in STATUSES} == STATUSES


@pytest.fixture
def script(monkeypatch, tmp_path, capfd):
    """Run a released script as the main module, and give what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name, *words):
        monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
        with pytest.raises(SystemExit) as ending:
            runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        printed = capfd.readouterr()
        assert ending.value.code == 0, printed.err
        return printed.out

    before = PETSc.Options().getAll()
    yield run
    for name in PETSc.Options().getAll().keys() - before.keys():
        PETSc.Options().delValue(name)


def test_poisson_script_with_every_output_and_a_restart(script):
    outputs = "--json out.json --checkpoint out.h5 --output out.pvd --plot out.png"
    script("poisson", "--cells", 16, *outputs.split())
    assert all(Path(name).stat().st_size for name in outputs.split()[1::2])
    script("poisson", "--restart", "out.h5", "--json", "again.json")
    first, again = (json.loads(Path(name).read_text()) for name in ("out.json", "again.json"))
    assert [first["objective"], again["objective"]] == pytest.approx([0.21815851] * 2, rel=1e-6)
    assert again["newton_steps"] == 0 < first["newton_steps"]


@pytest.mark.parametrize(
    "name", ["boundary_control", "convection_diffusion", "elasticity", "l1_sweep", "poisson_3d", "semilinear"]
)
def test_gallery_script(script, monkeypatch, name):
    """On the coarsest mesh of its hierarchy, and without the picture, whose calls the signatures cover."""
    monkeypatch.setattr(fd, "MeshHierarchy", lambda mesh, _: [mesh])
    cases = import_module("pde_models.cases")
    unit_mesh = cases.unit_mesh
    monkeypatch.setattr(cases, "unit_mesh", lambda _, **keywords: unit_mesh(6, **keywords))
    plate = SCRIPTS.parents[1] / "run" / "meshes" / "plate.msh"
    printed = script(name, *(["--mesh", plate] if name == "boundary_control" else []))
    if name == "l1_sweep":
        assert len(printed.splitlines()) == 1 + 10
    else:
        assert "OPTIMAL" in printed


@pytest.mark.filterwarnings("ignore:Calling petsctools.init")
@pytest.mark.parametrize("line", ["portfolio", "portfolio --risk masd", "quantile_regression", "svm"])
def test_data_script(script, line):
    pytest.importorskip("pandas")
    X = np.random.default_rng(0).normal(size=(30, 3)) / 10
    np.savetxt("in.csv", np.c_[X, X[:, 0] > 0], delimiter=",", header="a,b,c,d", comments="")
    name, *words = line.split()
    script(name, "in.csv", *words, "--json", "out.json", "--output", "out.csv")
    assert json.loads(Path("out.json").read_text())["status"] == "OPTIMAL"
    assert Path("out.csv").read_text(encoding="utf-8-sig").startswith('"name","value"\n"a",')


@pytest.mark.parametrize("name", ["benchmark", "benchmark_36483c0"])
def test_benchmark_script_finds_its_suites(script, name):
    assert "netlib" in script(name, "--help")


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_of_format_1_opens_whole(released_dir):
    path = released_dir / "checkpoint-format-1.h5"
    mesh, iterate, saved = find("pde_models.checkpoint", "load")(path)
    assert saved == dict(case="stadler", dimension=2, cells=16, l1=1e-3, l2=1e-4, state_upper=0.1)
    norms = [0.103535180918, 8.381161615277, 0.001543717379, 0.215720955727]
    assert [fd.norm(function) for function in iterate] == pytest.approx(norms, rel=1e-8)

    problem = find("pde_models.cases", "poisson_control_on")(mesh, "stadler", state_upper=0.1)
    result = find("pde_models", "ControlSolver")(problem).solve(iterate)
    assert result.objective == pytest.approx(0.02800255, rel=1e-6)
    assert result.counts.newton == 0
