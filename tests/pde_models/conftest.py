"""Independent answers: small problems assembled with SciPy, whole on every rank, and solved by Clarabel.

Of Firedrake they use the mesh, the numbering of the nodes and the reference elements, and no form.
"""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import khatri_rao
from scipy.sparse.linalg import splu


def gather(function):
    return np.concatenate(function.comm.allgather(function.dat.data_ro))


def cell_nodes(V):
    """The global numbers of the nodes of every cell."""
    mesh, nodes = V.mesh(), V.cell_node_map()
    local = nodes.values
    if mesh.extruded:
        local = np.concatenate([local + layer * nodes.offset for layer in range(mesh.layers - 1)])
    return np.concatenate(mesh.comm.allgather(V.dof_dset.lgmap.block_indices[local]))


def tabulate(V, points):
    """The reference basis and its gradient, indexed by ([direction,] point, function)."""
    element = getattr(V.finat_element, "base_element", V.finat_element)
    factors = element.product.factors if hasattr(element, "product") else [element]  # of a box: one an axis

    def table(orders):
        parts = zip(factors, np.hsplit(points, len(factors)), np.split(orders, len(factors)), strict=True)
        return reduce(khatri_rao, [f.fiat_equivalent.tabulate(1, x)[tuple(order)] for f, x, order in parts]).T

    directions = np.eye(points.shape[1], dtype=int)
    return table(0 * directions[0]), np.array([table(direction) for direction in directions])


class Space:
    """The scalar basis of V as matrices from nodal values to quadrature points: `value` and `gradient[i]`."""

    def __init__(self, V):
        from FIAT import create_quadrature

        coordinates = V.mesh().coordinates
        X = coordinates.function_space()
        rule = create_quadrature(X.finat_element.cell, (4, 4) if V.mesh().extruded else 4)
        shape, slope = tabulate(X, rule.get_points())
        corners = gather(coordinates).reshape(-1, len(slope))[cell_nodes(X)]
        jacobian = np.einsum("cki,jqk->cqij", corners, slope)
        #: The quadrature points, by coordinate, and their weights.
        self.x = np.einsum("cki,qk->icq", corners, shape).reshape(len(slope), -1)
        self.dx = (abs(np.linalg.det(jacobian)) * rule.get_weights()).ravel()
        lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1)
        self.diameter = np.repeat(lengths.max(axis=(1, 2)), len(shape))

        value, slope = tabulate(V, rule.get_points())
        columns = np.repeat(cell_nodes(V), len(shape), axis=0)
        rows = np.indices(columns.shape)[0]
        tables = [
            np.tile(value, (len(corners), 1)),
            *np.einsum("cqji,jqk->icqk", np.linalg.inv(jacobian), slope),
        ]
        self.value, *self.gradient = (
            sp.csr_array((t.ravel(), (rows.ravel(), columns.ravel()))) for t in tables
        )
        #: The nodes, by coordinate.
        self.nodes = splu(self.mass().tocsc()).solve(self.value.T @ (self.dx * self.x).T).T.round(12)

    def form(self, test, trial, coefficient=1.0):
        return test.T @ sp.diags_array(coefficient * self.dx) @ trial

    def mass(self, coefficient=1.0):
        return self.form(self.value, self.value, coefficient)

    def stiffness(self, coefficient=1.0):
        return sum(self.form(part, part, coefficient) for part in self.gradient)

    def side_mass(self, axis, at):
        """The mass matrix of degree 1 on a straight side of a plane mesh."""
        on_side = np.flatnonzero(self.nodes[axis] == at)
        on_side = on_side[np.argsort(self.nodes[1 - axis, on_side])]
        identity = sp.eye_array(self.nodes.shape[1], format="csr")
        left, right = identity[on_side[:-1]], identity[on_side[1:]]
        h = sp.diags_array(np.diff(self.nodes[1 - axis, on_side]))
        return ((left + right).T @ h @ (left + right) + left.T @ h @ left + right.T @ h @ right) / 6

    def box_boundary(self):
        return np.any([(x == x.min()) | (x == x.max()) for x in self.nodes], axis=0)

    def error(self, function, exact):
        """The relative L2 distance of a Function from a callable."""
        wanted = exact(*self.x)
        return np.sqrt(self.dx @ (self.value @ gather(function) - wanted) ** 2 / (self.dx @ wanted**2))


def fill(function, values):
    """Set a Function from the values at all nodes."""
    first, last = function.function_space().dof_dset.layout_vec.getOwnershipRange()
    function.dat.data_wo.reshape(-1)[:] = np.broadcast_to(np.ravel(values), function.function_space().dim())[
        first:last
    ]
    return function


def clarabel_answer(
    K,
    B,
    H,
    target,
    M,
    *,
    l1,
    l2,
    f=0.0,
    fixed=False,
    data=0.0,
    control=(-np.inf, np.inf),
    state=(-np.inf, np.inf),
):
    """Minimise (y - target)'H(y - target)/2 + l2 u'Mu/2 + sum(l1 M1 |u|) within the bounds.

    Subject to Ky = Bu + f, but y = data where `fixed`.
    """
    import clarabel

    n, m = B.shape
    weights = M.sum(axis=1)
    fixed = np.broadcast_to(fixed, n)
    y, u, t = (sp.eye_array(size, n + 2 * m, k=k, format="csr") for size, k in [(n, 0), (m, n), (m, n + m)])
    equations = [
        ((K @ y - B @ u).tocsr(), f, ~fixed),
        (y, data, fixed),
        (u, 0, weights == 0),
        (t, 0, weights == 0),
    ]
    inequalities = [(u - t, 0, weights > 0), (-u - t, 0, weights > 0)]
    for unknown, (lower, upper), where in (y, state, ~fixed), (u, control, weights > 0):
        inequalities += [
            (-unknown, -lower, where & np.isfinite(lower)),
            (unknown, upper, where & np.isfinite(upper)),
        ]
    parts = [(A[where], np.broadcast_to(b, len(where))[where]) for A, b, where in equations + inequalities]
    A, b = sp.vstack([A for A, _ in parts], format="csc"), np.concatenate([b for _, b in parts])
    count = sum(where.sum() for *_, where in equations)
    P = y.T @ H @ y + l2 * u.T @ M @ u
    q = t.T @ (l1 * weights) - y.T @ (H @ target)

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(b) - count)]
    scale = 1 / weights.max()
    solution = clarabel.DefaultSolver(
        sp.triu(scale * P, format="csc"), scale * q, A, b, cones, settings
    ).solve()
    assert solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
    objective = solution.obj_val / scale + target @ H @ target / 2
    return SimpleNamespace(objective=objective, y=y @ solution.x, u=u @ solution.x, M=M, control=control)


def assert_solves_to(problem, answer):
    """Solve, and compare. The answer must use the L1 term and a bound, or it would say little."""
    from pde_models import ControlSolver

    with ControlSolver(problem, solver_parameters={"pmm_tol": 1e-9}) as solver:
        result = solver.solve()
    y, u = gather(problem.y).ravel(), gather(problem.u).ravel()
    assert result.objective == pytest.approx(answer.objective, rel=1e-7)
    assert np.linalg.norm(y - answer.y) <= 1e-5 * np.linalg.norm(answer.y)
    assert (u - answer.u) @ answer.M @ (u - answer.u) <= 1e-4**2 * (answer.u @ answer.M @ answer.u)
    inside = answer.M.sum(axis=1) > 0
    assert not u[~inside].any()
    assert (u[inside] == 0).any()
    assert not np.isfinite(np.hstack(answer.control)).any() or any(
        np.isclose(u, bound, rtol=1e-12, atol=0)[inside].any() for bound in answer.control
    )
    return result


@pytest.fixture(scope="session")
def oracle():
    pytest.importorskip("clarabel")
    return SimpleNamespace(
        Space=Space, gather=gather, fill=fill, clarabel=clarabel_answer, assert_solves_to=assert_solves_to
    )
