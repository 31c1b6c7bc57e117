"""The standard cases against reference objectives, on which an active-set and a gradient method agree."""

import firedrake as fd
import numpy as np
import pytest

from pde_models import ControlSolver
from pde_models.cases import poisson_control

CELLS = (16, 32, 64)
# (case, l1, l2, upper bound on the state): the objective on each of CELLS.
TABLE = {
    ("paper", 1e-2, 1e-2, None): (0.21815851, 0.21745971, 0.21728612),
    ("paper", 1e-4, 1e-4, None): (0.19529133, 0.19454293, 0.19435721),
    ("paper", 1e-4, 1e-6, None): (0.19509333, 0.19434512, 0.19415944),
    ("paper", 1e-4, 0.0, None): (0.19509133, 0.19434312, 0.19415744),
    ("stadler", 1e-3, 1e-4, None): (0.02416045, 0.02481559, 0.02499316),
    ("stadler", 1e-3, 1e-6, None): (0.01554110, 0.01559084, 0.01561765),
    ("stadler", 1e-3, 0.0, None): (0.01541221, 0.01545134, 0.01547369),
    ("stadler", 1e-3, 1e-4, 0.1): (0.02800255, 0.02891271, 0.02915394),
}
SOLVERS = {
    "default": {},
    "cholesky": {"pmm_schur_type": "cholesky"},
    "matching": {"pmm_schur_type": "matching"},
}

every_row = pytest.mark.parametrize("row", TABLE, ids=str)
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def solved(row, cells, parameters):
    case, l1, l2, state_upper = row
    problem = poisson_control(case, cells, l1=l1, l2=l2, state_upper=state_upper)
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        return problem, solver.solve()


def assert_reference_objective(row, cells, solver):
    _, result = solved(row, cells, {"pmm_tol": 1e-8, **SOLVERS[solver]})
    assert result.objective == pytest.approx(TABLE[row][CELLS.index(cells)], rel=1e-6)


@pytest.mark.parallel([1, 2, 3])
@every_solver
@every_row
def test_coarsest_column(row, solver):
    assert_reference_objective(row, 16, solver)


@pytest.mark.slow
@pytest.mark.parallel([1, 2, 3, 8])
@pytest.mark.parametrize("cells", CELLS)
@every_solver
@every_row
def test_whole_table(row, solver, cells):
    assert_reference_objective(row, cells, solver)


def test_control_of_the_paper_case():
    problem, result = solved(("paper", 1e-2, 1e-2, None), 64, {})
    assert fd.norm(problem.u) == pytest.approx(0.632, abs=1e-3)
    assert 0.28 < np.mean(problem.u.dat.data_ro == 0) < 0.35
    assert result.counts.newton <= 8


@pytest.mark.parametrize("cells", [64, 256])
@pytest.mark.parametrize("row", [("paper", 1e-2, 1e-2, None), ("stadler", 1e-3, 1e-4, None)], ids=str)
def test_control_error_at_the_default_tolerance(row, cells):
    problem, _ = solved(row, cells, {})
    control = problem.u.copy(deepcopy=True)
    ControlSolver(problem, solver_parameters={"pmm_tol": 1e-10}).solve()
    assert fd.norm(control.assign(control - problem.u)) < 1e-4 * fd.norm(problem.u)
