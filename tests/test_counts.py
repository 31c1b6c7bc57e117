"""The work that small problems take. A change that moves a count should say why, and correct the table."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from pde_models import ControlSolver
from pde_models.cases import poisson_control
from pmm_petsc import Status, models, solve

RUN = Path(__file__).resolve().parents[1] / "run"
_random = np.random.default_rng(0)
X = _random.normal(size=(400, 20))
Y = X[:, 0] + _random.normal(size=400)


def control(problem, **parameters):
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        return solver.solve()


def poisson(case, cells, parameters=(), **keywords):
    return control(poisson_control(case, cells, **keywords), **dict(parameters))


def gallery(name):
    return control(runpy.run_path(str(RUN / f"{name}.py"))["build"](0))


MATCHING, CHOLESKY = ({"pmm_schur_type": name} for name in ("matching", "cholesky"))
DIRECT, TRIANGULAR = ({"pmm_preconditioner": name} for name in ("direct", "triangular"))

# Newton steps and Krylov iterations on the finest mesh, on one rank.
PINS = {
    "paper": (2, 11, lambda: poisson("paper", 64)),
    "paper, one mesh": (1, 5, lambda: poisson("paper", 64, hierarchy=False)),
    "paper, 3D": (1, 5, lambda: poisson("paper", 12, dimension=3)),
    "paper, cholesky": (2, 70, lambda: poisson("paper", 32, CHOLESKY)),
    "stadler": (3, 20, lambda: poisson("stadler", 64)),
    "stadler, one mesh": (4, 23, lambda: poisson("stadler", 48, hierarchy=False)),
    "stadler, l2 = 0": (12, 82, lambda: poisson("stadler", 64, l2=0)),
    "stadler, matching": (4, 73, lambda: poisson("stadler", 32, MATCHING)),
    "stadler, triangular": (8, 53, lambda: poisson("stadler", 32, TRIANGULAR, l2=1e-6)),
    "state bound": (13, 74, lambda: poisson("stadler", 64, state_upper=0.1)),
    "state bound, direct": (10, 31, lambda: poisson("stadler", 32, DIRECT, state_upper=0.1)),
    "semilinear": (5, 31, lambda: gallery("semilinear")),
    "quantile regression": (42, 57, lambda: solve(models.quantile_regression(X, Y, 0.8, 1e-2, 1e-2))),
    "svm": (41, 56, lambda: solve(models.linear_svm(X, Y > 0, 1e-2, 1e-2))),
    "cvar": (38, 81, lambda: solve(models.cvar_portfolio(X / 100 + 1e-3))),
}


@pytest.mark.parametrize("name", PINS)
def test_counts_are_the_pinned_ones(name):
    """The slack is for another build of BLAS or hypre."""
    newton, krylov, run = PINS[name]
    result = run()
    assert result.status == Status.OPTIMAL
    assert (result.counts.newton, result.counts.krylov) == (
        pytest.approx(newton, rel=0.1, abs=1),
        pytest.approx(krylov, rel=0.2),
    )


@pytest.mark.parametrize("hierarchy", [True, False], ids=["hierarchy", "one mesh"])
@pytest.mark.parametrize("case", ["paper", "stadler"])
def test_counts_stay_level_under_refinement(case, hierarchy):
    """Over 16 times the unknowns, where a count that went with 1/h would grow fourfold."""
    coarse, fine = (poisson(case, cells, hierarchy=hierarchy).counts for cells in (48, 192))
    assert fine.newton <= coarse.newton + 2
    assert fine.krylov <= 1.5 * coarse.krylov
