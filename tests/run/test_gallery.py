"""The gallery's scripts. The catalogue in tests/pde_models checks their kinds of problem against Clarabel."""

import runpy
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from pde_models import ControlSolver

CHECKOUT = Path(__file__).resolve().parents[2]
SCRIPTS = sorted(path.stem for path in CHECKOUT.glob("run/*.py") if "\ndef build(" in path.read_text())
WITH_OWN_TEST = {"aquifer", "heaters", "initial_source", "moulding_cycle", "navier_stokes", "source_recovery"}


@pytest.fixture
def script(monkeypatch, tmp_path):
    """Run a script's main, and give the problem that it solved."""
    monkeypatch.chdir(tmp_path)

    def run(name, *words):
        main = names_in(name)["main"]
        problems = []

        def solver(problem, **keywords):
            problems.append(problem)
            return ControlSolver(problem, **keywords)

        monkeypatch.setitem(main.__globals__, "ControlSolver", solver)
        monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
        main()
        return problems[0]

    return run


def names_in(name):
    return runpy.run_path(str(CHECKOUT / "run" / f"{name}.py"))


def assert_drawn_and_shown(name):
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert f"images/{name}.png" in (CHECKOUT / "docs" / "gallery.md").read_text()
    assert (CHECKOUT / "docs" / "images" / f"{name}.png").is_file()


@pytest.mark.parametrize("name", sorted(set(SCRIPTS) - WITH_OWN_TEST))
def test_script_finds_a_sparse_control_and_draws_it(script, capfd, name):
    problem = script(name, "--plot", "out.png")
    control = problem.u.dat.data_ro
    assert 0.2 < np.mean(control == 0) < 1
    assert problem.control_bounds[0] <= control.min() and control.max() <= problem.control_bounds[1]
    assert_drawn_and_shown(name)

    out = capfd.readouterr().out
    assert ("a local optimum" in out) == (name == "semilinear")
    if name == "convection_diffusion":
        assert problem.y.dat.data_ro.max() == 0.5
    if name == "mould":
        assert problem.y.dat.data_ro.max() == pytest.approx(520, abs=1e-10)
    if name == "l1_sweep":
        _, objectives, zeros, _ = np.loadtxt(out.replace("%", "").splitlines(), skiprows=1).T
        assert objectives[1] == pytest.approx(0.02499316, rel=1e-5)
        assert np.all(np.diff(zeros) > 0) and np.all(np.diff(objectives, 2) < 0)  # concave in l1


def test_navier_stokes_closes_the_wake(script, capfd):
    problem = script("navier_stokes", "--plot", "out.png")
    assert_drawn_and_shown("navier_stokes")
    assert "a local optimum" in capfd.readouterr().out
    assert np.mean(problem.u.dat.data_ro == 0) > 0.8
    state, objective = problem.y.copy(deepcopy=True), fd.assemble(problem.J)
    problem.y.zero()
    fd.solve(problem.F == 0, problem.y, problem.bcs, solver_parameters={"snes_rtol": 1e-10, "snes_atol": 0})
    for ours, newtons in zip(state.dat.data_ro, problem.y.dat.data_ro, strict=True):
        assert ours == pytest.approx(newtons, abs=1e-5 * abs(newtons).max())
    problem.u.zero()
    fd.solve(problem.F == 0, problem.y, problem.bcs, solver_parameters={"snes_rtol": 1e-10, "snes_atol": 0})
    assert objective < fd.assemble(problem.J) / 2


def test_heaters_match_least_squares_on_their_responses(script):
    problem, names = script("heaters", "--plot", "out.png"), names_in("heaters")
    assert_drawn_and_shown("heaters")
    powers = np.array([float(power) for power in problem.u])
    assert powers.sum() == pytest.approx(names["BUDGET"], rel=1e-6)
    assert 2 <= np.count_nonzero(powers) <= 8 and powers.max() == names["RATING"]

    V, mesh = problem.y.function_space(), problem.mesh
    T, v = fd.TrialFunction(V), fd.TestFunction(V)
    M, K = (
        csr_array(fd.assemble(integrand * fd.dx).petscmat.getValuesCSR()[::-1])
        for integrand in (T * v, fd.dot(fd.grad(T), fd.grad(v)))
    )
    fluxes = np.column_stack([names["footprint"](mesh, site).dat.data_ro for site in names["SITES"]])
    responses = spsolve(names["CONDUCTANCE"] * K + names["TRANSFER"] * M, M @ fluxes)
    H = responses.T @ M @ responses / names["AREA"] + 1e-2 * np.eye(len(powers))
    g = responses.T @ M @ (names["wanted"](mesh).dat.data_ro - names["AIR"]) / names["AREA"]
    root, heavy = np.linalg.cholesky(H), 1e5  # the weight that makes the budget an equation
    rows = np.vstack([root.T, np.full(len(powers), heavy)])
    values = np.append(np.linalg.solve(root, g), heavy * names["BUDGET"])
    best = lsq_linear(rows, values, (0, names["RATING"]), method="bvls", tol=1e-14).x
    assert powers == pytest.approx(best, abs=1e-3)
    assert np.array_equal(powers == 0, best < 1e-9)


def test_source_recovery_finds_the_blocks_despite_broken_sensors(script):
    problem = script("source_recovery", "--plot", "out.png")
    assert_drawn_and_shown("source_recovery")
    found, truth = problem.u.dat.data_ro, names_in("source_recovery")["true_source"](problem.mesh).dat.data_ro
    assert np.linalg.norm(found - truth) < 0.2 * np.linalg.norm(truth)
    assert found.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert np.unique(found).size < 40  # in 1024 cells


def test_initial_source_finds_the_place_and_mass_of_each_release(script, monkeypatch):
    monkeypatch.setattr("pde_models.output.sampling.PIXELS", 32)
    problem, releases = script("initial_source", "--plot", "out.png"), names_in("initial_source")["RELEASES"]
    assert_drawn_and_shown("initial_source")
    masses = (
        fd.assemble(fd.TestFunction(problem.u.function_space()) * fd.dx).dat.data_ro * problem.u.dat.data_ro
    )
    assert masses.min() == 0 and np.mean(masses == 0) > 0.8
    x = problem.mesh.coordinates.dat.data_ro
    nearest = np.linalg.norm(x[:, None] - list(releases), axis=2).argmin(axis=1)
    for number, (place, mass) in enumerate(releases.items()):
        own = nearest == number
        assert masses[own].sum() == pytest.approx(mass, rel=0.1)
        assert np.average(x[own], axis=0, weights=masses[own]) == pytest.approx(place, abs=25)  # half a cell


def test_moulding_cycle_chooses_few_heaters_and_reaches_both_limits(script, monkeypatch):
    results, solve, names = [], ControlSolver.solve, names_in("moulding_cycle")
    monkeypatch.setattr(ControlSolver, "solve", lambda self: results.append(solve(self)) or results[0])
    problem = script("moulding_cycle", "--plot", "out.png")
    places, powers = names["chosen"](problem, results[0])
    assert 2 <= len(places) <= 8 < len(names["SITES"]) / 5
    assert powers.sum(axis=0) @ problem.lengths == pytest.approx(names["BUDGET"], rel=1e-6)
    rates = (powers - np.roll(powers, 1, axis=1)) / problem.lengths
    assert abs(rates).max() == pytest.approx(names["RAMP"], rel=1e-6)

    # Firedrake's own steps under these powers must bring the first state back.
    first = results[0].states[0]
    problem.previous.assign(first)
    V, sites = problem.y.function_space(), problem.u.function_space().mesh()
    heat = fd.Form([it for it in problem.F.integrals() if it.ufl_domain() is not sites])
    for power in results[0].controls:
        watts = fd.assemble(power / names["DEPTH"] * fd.TestFunction(power.function_space()) * fd.dx)
        fd.solve(heat - fd.assemble(fd.interpolate(fd.TestFunction(V), watts)) == 0, problem.y)
        problem.previous.assign(problem.y)
    assert problem.y.dat.data_ro == pytest.approx(first.dat.data_ro, abs=1e-3)
    assert_drawn_and_shown("moulding_cycle")


def test_each_control_of_the_aquifer_is_the_best_by_its_own_measure(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = names_in("aquifer")["build"].__globals__
    names["COUNT"] = 10
    problem, samples = names["build"](0), names["draws"](10, seed=1)
    rates = names["plans"](problem)
    costs = {name: names["costs"](problem, rate, [0 * samples[0], *samples]) for name, rate in rates.items()}
    measures = [(cost[0], cost[1:].mean(), names["worst"](cost[1:])) for cost in costs.values()]
    assert list(np.argmin(measures, axis=0)) == [0, 1, 2]
    assert not rates["CVaR"].dat.data_ro.all()
    names["draw"](Path("out.png"), rates, {name: cost[1:] for name, cost in costs.items()})
    assert_drawn_and_shown("aquifer")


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
