"""Mixed states, all kinds of control, constraints and time steps leave no PETSc object behind."""

import re
import subprocess
import sys

import pytest

STEADY = """
import gc, sys
from firedrake import *
from pde_models import Constraint, ControlProblem, ControlSolver

mesh = MeshHierarchy(UnitSquareMesh(3, 3), 1)[-1]
V, R, x = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
y, u, g, r, v = Function(V), Function(V), Function(V), Function(R), TestFunction(V)
F = (inner(grad(y), grad(v)) - u * v) * dx
J, bc = ((y - x[0] * x[1]) ** 2 + 1e-2 * u**2) * dx, DirichletBC(V, 0, 1)
W = VectorFunctionSpace(mesh, "CG", 2) * V
flow, (z, q) = Function(W), TestFunctions(W)
w, p = split(flow)
stokes = (inner(grad(w), grad(z)) - p * div(z) - q * div(w) - u * z[0]) * dx
pair, (s, n) = Function(V * R), TestFunctions(V * R)
T, m = split(pair)
problems = {
    "mixed": ControlProblem(
        stokes, ((w[0] - x[1]) ** 2 + u**2) * dx, flow, u, DirichletBC(W.sub(0), 0, "on_boundary")
    ),
    "multiplier": ControlProblem(
        (inner(grad(T), grad(s)) + (m - u) * s + T * n) * dx, ((T - x[0]) ** 2 + u**2) * dx, pair, u
    ),
    "real": ControlProblem(F - r * x[0] * v * dx, J + r**2 * dx, y, [u, r], bc),
    "wall": ControlProblem(
        F, J + g**2 * ds(2), y, [u, g], [bc, DirichletBC(V, g, 2)], control_measure=[dx, ds(2)]
    ),
    "integral": ControlProblem(F, J, y, u, bc, constraints=Constraint(u * dx, upper=0.1)),
    "pointwise": ControlProblem(F, J, y, u, bc, constraints=Constraint(y.dx(0), upper=0.3)),
}
for _ in range(int(sys.argv[1])):
    for problem in problems.values():
        with ControlSolver(problem) as solver:
            solver.solve().destroy()
            solver.solve().destroy()
"""
IN_TIME = """
import sys
from dataclasses import replace
import petsc4py
petsc4py.init(sys.argv)
from firedrake import *
from firedrake.petsc import PETSc
from pde_models import *

mesh = MeshHierarchy(UnitSquareMesh(2, 2), 1)[-1]
V = FunctionSpace(mesh, "CG", 1)
y, old, u, g, v, t = *(Function(V) for _ in range(4)), TestFunction(V), Constant(0)
F = ((y - old - u) * v + (1 + t) * dot(grad(y), grad(v))) * dx
J = ((y - 1) ** 2 + old**2 + u**2 + g**2 + abs(y - old)) * dx
problem = TransientControlProblem(
    F, J, y, [u, g], DirichletBC(V, t, 1), previous=old, times=[0, 1, 3, 4], time=t, initial=g, steady=g,
    constraints=Constraint((y - old) * dx, upper=1),
)
plain = TransientControlProblem(
    replace(F, {t: Constant(1)}), (y**2 + u**2) * dx, y, u, previous=old, times=[0, 1, 3, 4], initial=1
)
for _ in range(int(sys.argv[1])):
    for posed in problem, plain:
        with ControlSolver(posed) as solver:
            solver.solve().destroy()
            solver.solve().destroy()
"""


@pytest.mark.slow
@pytest.mark.parametrize("text", [STEADY, IN_TIME], ids=["steady", "in time"])
def test_more_solves_leave_no_more_objects(tmp_path, text):
    """Firedrake's caches keep some from the first."""
    script, left = tmp_path / "script.py", []
    script.write_text(text)
    for solves in "1", "2":
        command = [sys.executable, script, solves, "-log_view"]
        run = subprocess.run(command, capture_output=True, text=True, timeout=240)
        assert run.returncode == 0, run.stderr
        kinds = "Vector|Matrix|Index Set|Krylov Solver|Preconditioner"
        objects = re.findall(rf"^ *({kinds}) +(\d+) +(\d+)", run.stdout, re.MULTILINE)
        left.append({kind: int(made) - int(freed) for kind, made, freed in objects})
    assert len(left[0]) == 5 and left[0] == left[1]
