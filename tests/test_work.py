"""Ceilings on the work of a solve, in units of the finest mesh. They may only fall."""

import runpy
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from firedrake import Constant, dx

from benchmarks.flow_cases import Cavity, variation
from pde_models import Constraint, ControlSolver
from pde_models.cases import heat_control, poisson_control
from pmm_petsc import Problem, Solver, Status, models, solve
from pmm_petsc.backend import batches, hierarchy, ksp, matrix, tiles
from pmm_petsc.problem import convexity

RUN = Path(__file__).resolve().parents[1] / "run"


@pytest.fixture
def work(monkeypatch):
    """Counts the rows that the solver's cycles, sweeps, sparse products and coarsenings go through."""
    rows, inside = Counter(), []

    def within(original):
        def entered(*arguments, **keywords):
            inside.append(original)
            result = original(*arguments, **keywords)
            inside.pop()
            return result

        return entered

    for owner, name in (Problem, "__init__"), (Problem, "update"), (Solver, "solve"), (Solver, "assess"):
        monkeypatch.setattr(owner, name, within(getattr(owner, name)))

    def count(owner, name, measure):
        original = getattr(owner, name)

        def counted(*arguments, **keywords):
            result = original(*arguments, **keywords)
            rows.update(measure(result, *arguments) if inside else {})
            return result

        monkeypatch.setattr(owner, name, counted)

    def by_kind(out, solver, *_):
        kind = {"mg": "cycles", "hypre": "cycles", "sor": "sweeps"}.get(
            solver.ksp.getPC().getType(), "factor"
        )
        return {kind: out.size}

    for module in matrix, tiles, convexity:
        count(module, "apply_in_place", lambda out, _, __, x, *___: {"products": min(x.size, out.size)})
    count(batches.BatchedProduct, "add", lambda _, __, terms: {"products": len(terms) * terms[0][1].size})
    count(ksp.BlockSolver, "solve", by_kind)
    count(hierarchy, "triple_product", lambda mat, *_: {("coarsened", mat.getSize()[0]): 1})
    return rows


def poisson(case, cells, **keywords):
    return lambda: poisson_control(case, cells, **keywords)


def gallery(name):
    return lambda: runpy.run_path(str(RUN / f"{name}.py"))["build"](0)


def with_budget():
    problem = poisson_control("stadler", 48)
    return replace(problem, constraints=[Constraint(problem.u * dx, upper=-1.0)])


MG, AMG = "(geometric multigrid)", "(algebraic multigrid)"
MATCHING, CHOLESKY = ({"pmm_schur_type": name} for name in ("matching", "cholesky"))
DIRECT, TRIANGULAR = ({"pmm_preconditioner": name} for name in ("direct", "triangular"))

# The problem, its options, the preconditioner that it must end with, and the most cycles and products.
CEILINGS = {
    "paper": (poisson("paper", 256), {}, f"diagonal {MG}", 30, 125),
    "paper, one mesh": (poisson("paper", 64, hierarchy=False), {}, "diagonal (hypre)", 40, 170),
    "paper, 3D": (poisson("paper", 24, dimension=3), {}, f"diagonal {MG}", 45, 190),
    "paper, cholesky": (poisson("paper", 32), CHOLESKY, "diagonal", 25, 300),
    "stadler": (poisson("stadler", 128), {}, f"diagonal {MG}", 65, 245),
    "stadler, one mesh": (poisson("stadler", 128, hierarchy=False), {}, f"diagonal {AMG}", 70, 260),
    "stadler, l2 = 0": (poisson("stadler", 64, l2=0), {}, f"coupled {MG}", 250, 1115),
    "stadler, matching": (poisson("stadler", 32), MATCHING, f"diagonal {MG}", 210, 775),
    "stadler, triangular": (poisson("stadler", 32, l2=1e-6), TRIANGULAR, f"triangular {MG}", 265, 1125),
    "state bound": (poisson("stadler", 64, state_upper=0.1), {}, f"coupled {MG}", 305, 1680),
    "state bound, direct": (poisson("stadler", 32, state_upper=0.1), DIRECT, "direct", 85, 635),
    "semilinear": (gallery("semilinear"), {}, f"diagonal {MG}", 315, 1115),
    "a budget": (with_budget, {}, f"diagonal {MG}", 160, 590),
    "total variation": (lambda: variation(32), {}, f"triangular {MG}", 310, 2100),
    "time": (
        lambda: heat_control("orbit", 32, 16),
        {},
        "triangular (time steps by geometric multigrid)",
        75,
        480,
    ),
    "a mixed state": (
        lambda: Cavity(16).problem(1e-4),
        {},
        "triangular (GMRES with multigrid on each part)",
        710,
        915,
    ),
}


@pytest.mark.parametrize("name", CEILINGS)
def test_a_control_solve_stays_below_its_ceilings(name, work):
    make, parameters, preconditioner, cycles, products = CEILINGS[name]
    problem = make()
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        result = solver.solve()
    states = problem.y.function_space().dim() * getattr(problem, "steps", 1)
    assert result.preconditioner == preconditioner
    assert work["cycles"] <= cycles * states and work["products"] <= products * states


def test_each_operator_is_coarsened_once_and_a_new_cost_coarsens_nothing(work):
    """K and the mass, which also stands for B and for the control's cost."""
    l2 = Constant(1e-2)
    problem = poisson_control("paper", 128, l2=l2)
    with ControlSolver(problem) as solver:
        first = solver.solve()
        l2.assign(2e-2)
        assert solver.solve().objective > first.objective
    coarsened = {key[1]: count for key, count in work.items() if key[0] == "coarsened"}
    assert coarsened == {17**2: 2, 33**2: 2, 65**2: 2}


_random = np.random.default_rng(0)
X = _random.normal(size=(400, 20))
Y = X[:, 0] + _random.normal(size=400)


@pytest.mark.parametrize(
    ("make", "newton", "krylov"),
    [
        (lambda: models.quantile_regression(X, Y, 0.8, 1e-2, 1e-2), 46, 68),
        (lambda: models.linear_svm(X, Y > 0, 1e-2, 1e-2), 45, 67),
        (lambda: models.cvar_portfolio(X / 100 + 1e-3), 41, 97),
    ],
    ids=["quantile regression", "svm", "cvar"],
)
def test_a_model_stays_below_its_ceilings(make, newton, krylov):
    result = solve(make())
    assert result.status == Status.OPTIMAL
    assert result.counts.newton <= newton and result.counts.krylov <= krylov


@pytest.mark.parametrize("nested", [True, False], ids=["hierarchy", "one mesh"])
@pytest.mark.parametrize("case", ["paper", "stadler"])
def test_counts_stay_level_under_refinement(case, nested):
    """Over 16 times the unknowns, where a count that went with 1/h would grow fourfold."""
    coarse, fine = (
        ControlSolver(poisson_control(case, cells, hierarchy=nested)).solve().counts for cells in (48, 192)
    )
    assert fine.newton <= coarse.newton + 2
    assert fine.krylov + fine.gradient <= 1.5 * (coarse.krylov + coarse.gradient)
