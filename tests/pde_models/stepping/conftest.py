"""Independent answers in time: all steps at once, written in CVXPY on SciPy's matrices, for Clarabel."""

import firedrake as fd
import numpy as np
import pytest

from pde_models import ControlSolver, TransientControlProblem


class Plate:
    """The unit square in linear elements, with the parts of a heat equation as forms and as matrices."""

    def __init__(self, oracle, mesh):
        self.oracle, self.cp, self.mesh = oracle, pytest.importorskip("cvxpy"), mesh
        self.V, self.R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
        self.x, self.v = fd.SpatialCoordinate(mesh), fd.TestFunction(self.V)
        self.y, self.old, self.u, self.target = (
            fd.Function(self.V, name=name) for name in ("y", "old", "u", "target")
        )
        self.t, self.tau, self.nu, self.l2 = map(fd.Constant, (-7.0, 7.0, 0.2, 1e-2))
        y, u, v = self.y, self.u, self.v
        self.F = (((y - self.old) / self.tau - u) * v + self.nu * fd.dot(fd.grad(y), fd.grad(v))) * fd.dx
        self.J = ((y - self.target) ** 2 + self.l2 * u**2) / 2 * fd.dx
        self.times = np.array([0.5, 0.6, 0.9, 1.1, 1.2])
        self.wall = fd.DirichletBC(self.V, 0, 1)

        self.space = oracle.Space(self.V)
        self.M, self.K, self.nodes = self.space.mass(), self.space.stiffness(), self.space.nodes
        self.mass, self.left = self.M.sum(axis=1), self.nodes[0] == 0
        self.targets = [np.sin(3 * self.nodes[0] + 4 * t) * (1 + self.nodes[1]) for t in self.times[1:]]

    def function(self, values, space=None):
        return self.oracle.fill(fd.Function(space or self.V), values)

    def problem(self, **changes):
        """Heat control, but for the changes."""
        given = dict(F=self.F, J=self.J, y=self.y, u=self.u, bcs=self.wall, previous=self.old)
        given |= dict(times=self.times, time=self.t, time_step=self.tau)
        given["series"] = {self.target: list(map(self.function, self.targets))}
        return TransientControlProblem(**given | changes)

    def steps(self):
        """The number, the end and the length of each."""
        return zip(range(len(self.times) - 1), self.times[1:], np.diff(self.times), strict=True)

    def unknowns(self, size=None):
        return [self.cp.Variable(size or self.mass.size) for _ in self.steps()]

    def square(self, e, M=None):
        """e'Me / 2."""
        return self.cp.quad_form(e, self.cp.psd_wrap(self.M if M is None else M)) / 2

    def heat(self, first=0.0):
        """The states, the controls, the objective and the constraints of `problem()`."""
        y, u = [np.broadcast_to(first, self.mass.size) if np.isscalar(first) else first], self.unknowns()
        y, cost, rows = y + self.unknowns(), 0, []
        for k, _, tau in self.steps():
            residual = self.M @ ((y[k + 1] - y[k]) / tau - u[k]) + float(self.nu) * self.K @ y[k + 1]
            rows += [residual[~self.left] == 0, y[k + 1][self.left] == 0]
            cost += tau * (self.square(y[k + 1] - self.targets[k]) + float(self.l2) * self.square(u[k]))
        return y, u, cost, rows

    def minimum(self, cost, rows):
        problem = self.cp.Problem(self.cp.Minimize(cost), rows)
        reached = 1e-12 if problem.is_qp() else 1e-9  # second-order cones go no further
        problem.solve("CLARABEL", tol_gap_abs=reached, tol_gap_rel=reached, tol_feas=reached)
        assert problem.status == "optimal"
        return problem.value

    def values(self, functions):
        return np.array([self.oracle.gather(function).ravel() for function in functions])

    def assert_close(self, found, wanted, tolerance=1e-4):
        """Functions or numbers, against CVXPY's expressions or numbers."""
        found = found if isinstance(found, np.ndarray) else self.values(found)
        wanted = np.array([getattr(item, "value", item) for item in wanted]).reshape(found.shape)
        assert abs(found - wanted).max() <= tolerance * abs(wanted).max()

    def solve(self, problem, parameters=None, may_fall_back=False, **keywords):
        """By the first preconditioner of its rule, and with every coarse level."""
        data = [*list(problem.variables.values())[len(problem.unknowns) :], *problem.moving_data]
        before = [part.data_ro.copy() for leaf in data for part in leaf.dat]
        parameters = {"pmm_tol": 1e-8, **(parameters or {})}
        with ControlSolver(problem, solver_parameters=parameters, **keywords) as solver:
            result = solver.solve()
            algebraic = solver._model.solver
            assert algebraic._method.linear._failures == [] or may_fall_back
            assert result.preconditioner not in ("direct", "normal")
            assert not algebraic._model.operator.failures
            assert all(
                "OPTIMAL" in note
                for note in solver._coarse.notes + [level.note for level in algebraic._levels]
            )
            assert solver.solve().counts.pmm <= 2  # it starts from the answer
        assert all(map(np.array_equal, before, (part.data_ro for leaf in data for part in leaf.dat)))
        return result


@pytest.fixture
def plate(oracle):
    return Plate(oracle, fd.UnitSquareMesh(4, 4))


@pytest.fixture
def refined(oracle):
    """The same on a hierarchy."""
    return Plate(oracle, fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1])
