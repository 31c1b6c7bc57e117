"""What cannot be solved gets a ValueError that names the cause, on every rank."""

import subprocess
import sys

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    as_vector,
    ds,
    dx,
    grad,
    inner,
)

from pde_models import ControlProblem, ControlSolver


def arguments(control=("CG", 1)):
    mesh = UnitSquareMesh(4, 4)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, target = Function(V), Function(FunctionSpace(mesh, *control)), Function(V, name="target")
    v, u_0 = TestFunction(V), u[0] if u.ufl_shape else u
    return {
        "F": inner(grad(y), grad(v)) * dx + y * v * dx - u_0 * v * dx,
        "J": (y - target) ** 2 / 2 * dx + Constant(1.0) / 2 * u_0**2 * dx,
        "y": y,
        "u": u,
    }


def mixed(y):
    return Function(y.function_space() * y.function_space())


def other_space(y):
    return FunctionSpace(y.function_space().mesh(), "CG", 2)


MISSTATED = {
    "F does not depend on the control": lambda y, u, v: {"F": y * v * dx},
    "F does not depend on the state": lambda y, u, v: {"F": u * v * dx},
    "no trial function": lambda y, u, v: {"F": TrialFunction(y.function_space()) * v * dx},
    "F must be a form": lambda y, u, v: {"F": (y - u) * v * dx == 0},
    "test function of F": lambda y, u, v: {"F": (y - u) * TestFunction(other_space(y)) * dx},
    "J must be a form": lambda y, u, v: {"J": y**2},
    "different Functions": lambda y, u, v: {"u": y},
    "must be a Function": lambda y, u, v: {"u": Constant(1)},
    "mixed space": lambda y, u, v: {"u": mixed(y)},
    "Real space": lambda y, u, v: {"y": Function(FunctionSpace(y.function_space().mesh(), "R", 0))},
    "same mesh": lambda y, u, v: {"u": Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1))},
    "bcs must be DirichletBC": lambda y, u, v: {"bcs": [0.0]},
    "bcs must be on the space": lambda y, u, v: {"bcs": DirichletBC(other_space(y), 0, 1)},
    "bcs must not depend": lambda y, u, v: {"bcs": DirichletBC(y.function_space(), y, 1)},
    "must be a pair": lambda y, u, v: {"control_bounds": 1.0},
    "takes numbers": lambda y, u, v: {"l1": "0.1"},
    "has shape": lambda y, u, v: {"state_bounds": (as_vector([0, 0]), None)},
    "state_bounds must not depend": lambda y, u, v: {"state_bounds": (None, 2 * u)},
    "must be a measure": lambda y, u, v: {"control_measure": 1},
}


@pytest.mark.parametrize("message", MISSTATED)
def test_misstated_problem(message):
    given = arguments()
    given |= MISSTATED[message](given["y"], given["u"], given["F"].arguments()[0])
    with pytest.raises(ValueError, match=message):
        ControlProblem(**given)


def spoilt_on_last_rank(function, value):
    function.dat.data_wo[: COMM_WORLD.rank == COMM_WORLD.size - 1] = value
    return function


def with_nan_in_target(given):
    spoilt_on_last_rank(given["J"].coefficients()[-1], np.nan)
    return {}


BAD_DATA = {
    "J has NaN or infinite values, from the Function 'target'": with_nan_in_target,
    "control_bounds are crossed": lambda given: {
        "control_bounds": (spoilt_on_last_rank(Function(given["u"].function_space()), 2.0), 1.0)
    },
    "state_bounds are crossed": lambda given: {"state_bounds": (Constant(1.0), 0.0)},
    "control_bounds contain NaN": lambda given: {"control_bounds": (np.nan, None)},
    "l1 must not be negative": lambda given: {
        "l1": spoilt_on_last_rank(Function(given["u"].function_space()), -1.0)
    },
    "l1 has NaN": lambda given: {"l1": np.inf},
    "bcs has NaN": lambda given: {"bcs": DirichletBC(given["y"].function_space(), Constant(np.nan), 1)},
    "outside control_measure": lambda given: {"control_measure": ds},
    "J is not convex": lambda given: {"J": -given["J"]},
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data(message):
    given = arguments()
    solver = ControlSolver(ControlProblem(**given | BAD_DATA[message](given)))
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            solver.solve()


@pytest.mark.parametrize("control", [("CG", 2), ("RT", 1)])
def test_control_space_without_positive_weights(control):
    with pytest.raises(ValueError, match="no positive nodal weights"):
        ControlSolver(ControlProblem(**arguments(control), l1=0.1)).solve()


@pytest.mark.parametrize(
    "parameters", [{"pmm_coarse_strat": False}, {"pmm_coarse_start": "maybe"}, {"pmm_sqp_max_it": -1}]
)
def test_bad_option_fails_before_the_solve(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        ControlSolver(ControlProblem(**arguments()), solver_parameters=parameters)


def test_import_leaves_firedrake_for_later():
    check = "import sys, pde_models; sys.exit('firedrake' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
