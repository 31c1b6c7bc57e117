"""Rows, hinges and terms beside a state equation, against Clarabel."""

import clarabel
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import Absolute, Maximum, Problem, Solver, Status, solve, to_numpy
from pmm_petsc.backend.parallel import Layout, mat_from_csr, vec_from
from pmm_petsc.control.preconditioners import coupled_rows

WORLD = MPI.COMM_WORLD
KINDS = [
    *("budget", "slack", "equalities", "sensors", "gradient", "mixed"),
    *("variation", "misfit", "soft", "maximum", "cvar"),
]


def case(kind, points=7, l2=1e-3):
    """Differences for −Δy = u. The unknowns are y, u and, for a CVaR, its threshold."""
    h, n = 1 / (points + 1), points**2
    one, eye, mass = np.ones(n), sparse.eye_array(n), np.full(n, h**2)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(points - 1, points))
    short = sparse.eye_array(points)
    jumps = sparse.vstack([sparse.kron(step, short), sparse.kron(short, step)])
    grid = h * np.arange(1, points + 1)
    target = np.outer(np.sin(np.pi * grid), np.sin(2 * np.pi * grid) + grid).ravel()
    extra = int(kind == "cvar")

    def over(y=None, u=None, t=0.0):
        height = np.shape(np.atleast_2d(y) if isinstance(y, np.ndarray) else u if y is None else y)[0]
        parts = [sparse.csr_array((height, n) if part is None else part) for part in (y, u)]
        return sparse.hstack([*parts, sparse.csr_array(np.full((height, extra), t))], format="csr")

    def vector(y, u, t=0.0):
        return np.concatenate([y * one, u * one, np.full(extra, t)])

    tracking = float(kind not in ("misfit", "sensors"))
    data = dict(
        c=vector(-tracking * mass * target, 0.0),
        Q=sparse.diags_array(vector(tracking * mass, l2 * mass)),
        l1=vector(0.0, 1e-3 * mass),
        lower=vector(-np.inf, -30.0, -np.inf),
        upper=vector(np.inf, 25.0, np.inf),
        weights=vector(mass, mass, 1.0),
        states=vector(1.0, 0.0) > 0,
        terms=[],
    )
    rows = [(over(sparse.kronsum(line, line), -(h**2) * eye), 0.0, 0.0)]
    if kind in ("budget", "slack"):
        rows.append((over(u=mass[None]), -np.inf, 2.0 if kind == "budget" else 1e3))
    elif kind == "equalities":
        rows += [(over(mass[None]), 0.1, 0.1), (over(u=(mass * target)[None]), 3.0, 3.0)]
    elif kind == "gradient":
        rows.append((over(jumps / h), -1.5, 1.5))
    elif kind == "mixed":
        rows.append((over(eye, 0.02 * eye), -0.3, 0.6))
    elif kind == "infeasible budget":
        rows.append((over(mass[None]), 5.0, np.inf))
    elif kind == "infeasible gradient":
        rows.append((over(jumps / h), 3.0, np.inf))
    elif kind == "variation":
        data["terms"] = [Absolute(over(u=3e-4 * h * jumps))]
    elif kind == "misfit":
        data["terms"] = [Absolute(over(h**2 * eye), -mass * target)]
    elif kind == "sensors":
        seen = np.arange(3, n, n // 5)
        data["terms"] = [Absolute(over(0.1 * eye.tocsr()[seen]), -0.1 * target[seen])]
    elif kind == "soft":
        data |= dict(C=over(0.5 * h**2 * eye), d=-0.5 * 0.3 * mass)
    elif kind == "maximum":
        data["terms"] = [Maximum(over(0.2 * h**2 * eye), 0.0, over(u=2e-3 * h**2 * eye), 0.02 * mass)]
    elif kind == "cvar":
        data |= dict(C=over(0.5 * h**2 * eye, t=-0.5 * h**2), d=np.zeros(n), c=data["c"] + vector(0, 0, 0.05))
    for name, side in ("b_lower", 1), ("b_upper", 2):
        data[name] = np.concatenate([np.full(row[0].shape[0], row[side]) for row in rows])
    return data | {"A": sparse.vstack([row[0] for row in rows], format="csr")}


def maxima(data):
    """Each piecewise-linear part of the objective as the C1, d1, C2, d2 of a maximum."""
    weights = sparse.diags_array(data["l1"])
    found = [(weights, 0.0, -weights, 0.0)]
    found += [(data["C"], data["d"], 0 * data["C"], 0.0)] if "C" in data else []
    found += [(t.C, t.d, -t.C, -t.d) if isinstance(t, Absolute) else vars(t).values() for t in data["terms"]]
    return [(C1, d1 + np.zeros(C1.shape[0]), C2, d2 + np.zeros(C1.shape[0])) for C1, d1, C2, d2 in found]


def objective(data, x):
    losses = sum(np.maximum(C1 @ x + d1, C2 @ x + d2).sum() for C1, d1, C2, d2 in maxima(data))
    return data["c"] @ x + x @ (data["Q"] @ x) / 2 + losses


def by_clarabel(data):
    size, (C1, d1, C2, d2) = data["c"].size, zip(*maxima(data), strict=True)
    C1, C2, d1, d2 = sparse.vstack(C1), sparse.vstack(C2), np.concatenate(d1), np.concatenate(d2)
    rows = sparse.vstack([data["A"], sparse.eye_array(size)])
    rows = sparse.hstack([rows, sparse.csr_array((rows.shape[0], d1.size))], format="csr")
    low, high = np.append(data["b_lower"], data["lower"]), np.append(data["b_upper"], data["upper"])
    equal, slack = low == high, -sparse.eye_array(d1.size)
    above = sparse.block_array([[C1, slack], [C2, slack]])
    G = sparse.vstack([rows[equal], rows[~equal], -rows[~equal], above], format="csr")
    h = np.concatenate([high[equal], high[~equal], -low[~equal], -d1, -d2])
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(h.size - equal.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    P = sparse.block_diag([data["Q"], 0 * slack], format="csc")
    q = np.append(data["c"], np.ones(d1.size))
    solution = clarabel.DefaultSolver(1e3 * P, 1e3 * q, sparse.csc_array(G), h, cones, settings).solve()
    assert str(solution.status) in ("Solved", "AlmostSolved")
    return np.array(solution.x[:size])


def in_other_units(data, seed):
    """The same problem, and what its unknowns must be multiplied by."""
    state, control, cost, equation, others = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, 5)
    unit = np.where(data["states"], state, control)
    rows = np.where(np.arange(data["b_lower"].size) < data["states"].sum(), equation, others)
    D = sparse.diags_array(unit)

    def scaled(part):
        return cost * (part @ D if sparse.issparse(part) else part)

    new = {name: scaled(data[name]) for name in ("C", "d") if name in data}
    new["terms"] = [type(term)(*map(scaled, vars(term).values())) for term in data["terms"]]
    new |= {name: cost * unit * data[name] for name in ("c", "l1")}
    new |= {name: data[name] / unit for name in ("lower", "upper")}
    new |= {name: data[name] * rows for name in ("b_lower", "b_upper")}
    return data | new | dict(Q=cost * D @ data["Q"] @ D, A=sparse.diags_array(rows) @ data["A"] @ D), unit


def solved(data, **parameters):
    problem = Problem(**data)
    result = solve(problem, solver_parameters={"pmm_tol": 1e-7, **parameters})
    problem.destroy()
    return result


def check(data, result, x, unique=True):
    assert result.status == Status.OPTIMAL
    exact, controls = by_clarabel(data), ~data["states"]
    assert objective(data, x) == pytest.approx(objective(data, exact), rel=1e-6)
    rows = data["A"] @ x
    assert abs(rows - rows.clip(data["b_lower"], data["b_upper"])).max() < 1e-5
    if unique:
        error = np.linalg.norm((x - exact)[controls]) / np.linalg.norm(exact[controls])
        assert error <= min(result.error_bound + 1e-7, 1e-4)  # with Clarabel's own error


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("l2", [1e-3, 0.0])
@pytest.mark.parametrize("kind", KINDS)
def test_rows_and_terms_in_any_units(kind, l2):
    data = case(kind, l2=l2)
    result = solved(data)
    check(data, result, to_numpy(result.x), unique=l2 > 0 and kind != "cvar")
    assert result.objective == pytest.approx(objective(data, to_numpy(result.x)), rel=1e-6)
    other, unit = in_other_units(data, KINDS.index(kind))
    again = solved(other)
    check(data, again, unit * to_numpy(again.x), unique=l2 > 0 and kind != "cvar")
    assert again.counts.newton <= 1.5 * result.counts.newton + 3


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["budget", "equalities", "sensors"])
@pytest.mark.parametrize("name", ["diagonal", "triangular", "coupled", "direct", "normal"])
def test_each_preconditioner_takes_a_few_rows(kind, name):
    data = case(kind, points=11)
    result = solved(data, pmm_preconditioner=name)
    check(data, result, to_numpy(result.x))
    assert result.preconditioner.startswith(name)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("l2", [1e-3, 0.0])
def test_total_variation_gives_exact_plateaus(l2):
    data = case("variation", points=15, l2=l2)
    data["weights"] = data["weights"] * np.random.default_rng(0).uniform(1, 2, data["c"].size)
    data["upper"] = np.where(data["states"], np.inf, 9.1)
    x, exact = to_numpy(solved(data).x), by_clarabel(data)
    C, u = data["terms"][0].C.sign(), ~data["states"]
    flat = abs(C @ exact) < 1e-7
    assert flat.sum() > 50 and np.array_equal(C @ x == 0, flat)
    for value in 0.0, 9.1:
        assert np.array_equal(x[u] == value, abs(exact[u] - value) < 1e-7)


def test_a_preconditioner_that_cannot_take_many_rows_is_refused():
    with pytest.raises(ValueError, match="only a few rows"):
        solved(case("gradient"), pmm_preconditioner="triangular")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["gradient", "mixed", "maximum", "cvar"])
def test_coupled_multigrid_takes_local_rows(kind, monkeypatch):
    monkeypatch.setattr(coupled_rows, "_MOST_HELD", 1.0)  # as on a mesh too fine for a factor of the whole
    result = solved(data := case(kind, points=15), pmm_preconditioner="coupled")
    check(data, result, to_numpy(result.x), unique=kind != "cvar")
    assert result.preconditioner.startswith("coupled")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["infeasible budget", "infeasible gradient"])
def test_rows_that_cannot_be_met(kind):
    data = case(kind)
    result = solved(data)
    assert result.status == Status.INFEASIBLE
    y = to_numpy(result.certificate)
    slope = data["A"].T @ y
    corner = np.where(slope > 0, data["upper"], data["lower"])
    least = y @ np.where(y > 0, data["b_lower"], np.where(y < 0, data["b_upper"], 0))
    assert least - slope @ np.where(np.isfinite(corner), corner, 0) > 1e6 * abs(slope[np.isinf(corner)]).sum()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["budget", "variation"])
def test_rows_below_a_nest_and_a_warm_second_solve(kind):
    data = case(kind)
    n = data["states"].sum()
    mine = Layout.even(n, WORLD)
    own = np.r_[mine.start : mine.stop, n + mine.start : n + mine.stop]
    order = np.concatenate(WORLD.allgather(own))

    def block(matrix, columns=mine.local_size):
        rows = Layout.even(matrix.shape[0], WORLD)
        return mat_from_csr(sparse.csr_array(matrix)[rows.start : rows.stop], columns, WORLD)

    def sides(name):
        rest = data[name][n:][slice(*Layout.even(data[name].size - n, WORLD)[1:])]
        return vec_from(np.append(np.zeros(mine.local_size), rest), WORLD)

    A, Q = data["A"], data["Q"].tocsr()
    grid = [[block(part[:, :n]), block(part[:, n:])] for part in (A[:n], A[n:]) if part.shape[0]]
    problem = Problem(
        **{name: vec_from(data[name][own], WORLD) for name in ("c", "l1", "lower", "upper", "weights")},
        **{name: sides(name) for name in ("b_lower", "b_upper")},
        Q=PETSc.Mat().createNest([[block(Q[:n, :n]), None], [None, block(Q[n:, n:])]]),
        A=PETSc.Mat().createNest(grid),
        terms=[Absolute(block(term.C[:, order], own.size)) for term in data["terms"]],
        states=PETSc.IS().createStride(mine.local_size, 2 * mine.start, comm=WORLD),
    )
    with Solver(problem, solver_parameters={"pmm_tol": 1e-7}) as solver:
        first = solver.solve()
        check(data, first, to_numpy(first.x)[np.argsort(order)])
        assert solver.solve().counts.newton == 0
        data["c"] = 1.001 * data["c"]
        problem.update(c=vec_from(data["c"][own], WORLD))
        second = solver.solve()
        check(data, second, to_numpy(second.x)[np.argsort(order)])
        assert second.counts.newton < first.counts.newton
    problem.destroy()
