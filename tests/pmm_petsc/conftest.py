"""Small dense problems, with checks of the solver's answers that share no code with it."""

from dataclasses import dataclass, replace

import clarabel
import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import Absolute, Maximum, Problem, Status, solve, to_numpy


@dataclass
class Case:
    """The arguments of a Problem as dense arrays, and a point that meets its constraints."""

    c: np.ndarray
    Q: np.ndarray
    A: np.ndarray
    b_lower: np.ndarray
    b_upper: np.ndarray
    C: np.ndarray
    d: np.ndarray
    terms: list
    l1: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constant: float
    feasible: np.ndarray

    def arguments(self):
        """Blocks without entries are left out for odd numbers of unknowns, and passed for even ones."""
        arguments = {name: value for name, value in vars(self).items() if name != "feasible"}
        blocks = [
            (self.Q.any(), ["Q"]),
            (self.A.size, ["A", "b_lower", "b_upper"]),
            (self.C.size, ["C", "d"]),
        ]
        absent = [name for present, names in blocks if not present and self.c.size % 2 for name in names]
        return {name: value for name, value in arguments.items() if name not in absent}

    def problem(self, comm=None):
        return Problem(**self.arguments(), comm=comm)

    def solve(self, comm=None, **parameters):
        problem = self.problem(comm)
        result = solve(problem, solver_parameters={"pmm_tol": 1e-8, **parameters})
        problem.destroy()
        return result

    def rescaled(self, objective=1.0, rows=1.0, columns=1.0):
        """The same problem in other units: its x is this one's divided by `columns`."""
        terms = [
            type(term)(
                *(part * objective * (columns if part.ndim == 2 else 1) for part in vars(term).values())
            )
            for term in self.terms
        ]
        return Case(
            self.c * columns * objective,
            (self.Q * columns).T * columns * objective,
            ((self.A * columns).T * rows).T,
            self.b_lower * rows,
            self.b_upper * rows,
            self.C * columns * objective,
            self.d * objective,
            terms,
            self.l1 * columns * objective,
            self.lower / columns,
            self.upper / columns,
            self.constant * objective,
            self.feasible / columns,
        )

    def with_rows(self, A, b_lower, b_upper):
        sides = np.append(self.b_lower, b_lower), np.append(self.b_upper, b_upper)
        return replace(self, A=np.vstack([self.A, A]), b_lower=sides[0], b_upper=sides[1])

    def maxima(self):
        """The hinge and the terms, each as the C1, d1, C2, d2 of a maximum."""
        return [(self.C, self.d, 0 * self.C, 0 * self.d)] + [
            (term.C, term.d, -term.C, -term.d) if isinstance(term, Absolute) else tuple(vars(term).values())
            for term in self.terms
        ]

    def objective(self, x):
        losses = sum(np.maximum(C1 @ x + d1, C2 @ x + d2).sum() for C1, d1, C2, d2 in self.maxima())
        return self.constant + self.c @ x + x @ self.Q @ x / 2 + losses + self.l1 @ abs(x)

    def optimum(self):
        """By Clarabel, with one more unknown above each maximum and each |x|."""
        size, identity = self.c.size, np.eye(self.c.size)
        absolute = (np.diag(self.l1), np.zeros(size), -np.diag(self.l1), np.zeros(size))
        C1, d1, C2, d2 = (np.concatenate(parts) for parts in zip(*self.maxima(), absolute, strict=True))
        rows = np.pad(np.vstack([self.A, identity]), ((0, 0), (0, d1.size)))
        low, high = np.append(self.b_lower, self.lower), np.append(self.b_upper, self.upper)
        equal, slack = low == high, -np.eye(d1.size)
        G = np.vstack([rows[equal], rows[~equal], -rows[~equal], np.block([[C1, slack], [C2, slack]])])
        h = np.concatenate([high[equal], high[~equal], -low[~equal], -d1, -d2])
        G, h = G[np.isfinite(h)], h[np.isfinite(h)]
        cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(h.size - equal.sum())]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        P, q = sparse.csc_array(np.triu(np.pad(self.Q, (0, d1.size)))), np.append(self.c, np.ones(d1.size))
        solution = clarabel.DefaultSolver(P, q, sparse.csc_array(G), h, cones, settings).solve()
        assert str(solution.status) in ("Solved", "AlmostSolved")
        return self.constant + solution.obj_val

    def check_optimal(self, result, tolerance=1e-6):
        """The KKT conditions, in the user's units, for data of about size one."""
        assert result.status == Status.OPTIMAL
        assert result.certificate is None
        x, y, z = (to_numpy(vec) for vec in (result.x, result.y, result.z))
        shares = [to_numpy(vec) for vec in (result.y_hinge, *result.y_terms)]
        shares[1:] = [
            (1 + share) / 2 if isinstance(term, Absolute) else share
            for term, share in zip(self.terms, shares[1:], strict=True)
        ]
        primal, dual = 1 + abs(x).max(), 1 + max(abs(part).max(initial=0) for part in (self.c, y, z))
        objective = self.objective(x)
        assert result.objective == pytest.approx(objective, abs=1e-11 * primal * (primal + dual))

        # Exactly: a multiplier beyond the L1 weight means a bound, and one within it a zero.
        assert np.all((self.lower <= x) & (x <= self.upper))
        rounding = 1e-12 * (self.l1 + abs(z))
        assert np.all((z <= np.where(x < 0, -self.l1, self.l1) + rounding) | (x == self.upper))
        assert np.all((z >= np.where(x > 0, self.l1, -self.l1) - rounding) | (x == self.lower))

        rows = self.A @ x
        assert abs(rows - rows.clip(self.b_lower, self.b_upper)).max(initial=0) <= tolerance * primal
        gap = abs(y * (rows - np.where(y > 0, self.b_lower, np.where(y < 0, self.b_upper, 0)))).sum()
        gradient = self.c + self.Q @ x - self.A.T @ y + z
        for (C1, d1, C2, d2), share in zip(self.maxima(), shares, strict=True):
            assert np.all(abs(share - 0.5) <= 0.5 + 1e-12)
            gradient += C1.T @ share + C2.T @ (1 - share)
            lead = (C1 - C2) @ x + d1 - d2
            gap += (np.maximum(lead, 0) - share * lead).sum()
        assert abs(gradient).max() <= tolerance * dual
        assert gap <= tolerance * (dual + abs(objective))

    def check_infeasible(self, result):
        """The bounds on the rows hold y'Ax above anything that the bounds on x allow."""
        assert result.status == Status.INFEASIBLE
        y = to_numpy(result.certificate)
        assert np.linalg.norm(y) == pytest.approx(1)
        least = y @ np.where(y > 0, self.b_lower, np.where(y < 0, self.b_upper, 0))
        slope = self.A.T @ y
        corner = np.where(slope > 0, self.upper, self.lower)
        margin = least - slope @ np.where(np.isfinite(corner), corner, 0)
        assert margin > 1e6 * abs(slope[np.isinf(corner)]).sum()

    def check_unbounded(self, result):
        """From a feasible x, nothing stops the ray and the objective falls along it."""
        assert result.status == Status.UNBOUNDED
        x, ray = to_numpy(result.x), to_numpy(result.certificate)
        assert np.linalg.norm(ray) == pytest.approx(1)
        assert np.isfinite(x).all()
        growth = sum(np.maximum(C1 @ ray, C2 @ ray).sum() for C1, _, C2, _ in self.maxima())
        descent = -(self.c @ ray + self.l1 @ abs(ray) + growth)
        speed = np.append(self.A @ ray, ray)
        ahead = np.where(speed > 0, np.append(self.b_upper, self.upper), np.append(self.b_lower, self.lower))
        assert descent > 1e6 * (abs(speed[np.isfinite(ahead)]).sum() + abs(self.Q @ ray).sum())


def random_case(seed, *, size=None, hessian=None):
    """A problem that has a solution, since it has a feasible point and c is made from feasible multipliers.

    A third have whole numbers for data, which makes ties and degenerate solutions common.
    """
    rng = np.random.default_rng(seed)
    size = size or int(rng.choice([1, 2, 3, 5, 8, 12, 15]))
    whole = rng.random() < 1 / 3

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if whole else rng.standard_normal(shape)

    def matrix(rows):
        return numbers(rows, size) * (rng.random((rows, size)) < rng.choice([0.3, 1.0]))

    def height():
        return int(rng.choice([0, 1, size // 2, size, 2 * size]))

    def interval(centre, equalities):
        """Bounds around a point, some of them infinite or through it, and a multiplier that they allow."""
        room = abs(numbers(2, centre.size)) * (rng.random((2, centre.size)) < 0.8)
        room[rng.random(room.shape) < rng.choice([0.0, 0.5, 0.5, 1.0])] = np.inf
        room[:, rng.random(centre.size) < equalities] = 0.0
        multiplier = (abs(numbers(2, centre.size)) * np.isfinite(room)).T @ [-1, 1]
        return centre - room[0], centre + room[1], multiplier

    root = matrix(max(size // 2, 1))
    hessians = {
        "absent": np.zeros((size, size)),
        "diagonal": np.diag(abs(numbers(size)) * (rng.random(size) < 0.7)),
        "deficient": root.T @ root,
        "full": root.T @ root + np.eye(size),
    }
    Q = hessians[hessian or rng.choice(list(hessians))]
    feasible = numbers(size) * (rng.random(size) < 0.7)
    A = matrix(height())
    if len(A) and rng.random() < 0.5:
        A = rng.permutation(np.vstack([A, A[0], A[0] - 2 * A[-1], np.zeros(size)]))
    b_lower, b_upper, y = interval(A @ feasible, rng.choice([0.0, 0.3, 1.0]))
    lower, upper, z = interval(feasible, 0.1)
    l1 = abs(numbers(size)) * (rng.random(size) < rng.choice([0.0, 0.5, 1.0]))
    C, terms = matrix(height()), []
    for kind in rng.choice([Absolute, Maximum], rng.integers(3)):
        rows, pieces = height(), 1 if kind is Absolute else 2
        terms.append(kind(*(part for _ in range(pieces) for part in (matrix(rows), numbers(rows)))))
    c = -(Q @ numbers(size) + A.T @ y + z + l1 * rng.choice([-0.5, 0, 0.5], size))
    case = Case(c, Q, A, b_lower, b_upper, C, numbers(len(C)), terms, l1, lower, upper, 1.5, feasible)
    for C1, _, C2, _ in case.maxima():
        share = rng.choice([0.25, 0.5, 0.75], len(C1))
        case.c -= C1.T @ share + C2.T @ (1 - share)
    return case


def infeasible_case(seed, case=None):
    """Add a row that a combination of the other rows and the bounds contradicts."""
    rng, case = np.random.default_rng([seed, 1]), case or random_case(seed)
    low, high = np.append(case.b_lower, case.lower), np.append(case.b_upper, case.upper)
    y = rng.integers(-2, 3, low.size) / 2
    side = np.where(y > 0, low, high)
    y[np.isinf(side)], side[np.isinf(side)] = 0, 0
    row = y @ np.vstack([case.A, np.eye(case.c.size)])
    cap = y @ side - rng.choice([1e-2, 1.0])
    return case.with_rows(row, rng.choice([-np.inf, cap]), cap)


def unbounded_case(seed):
    """Choose a ray, take away the curvature and the bounds along it, and tilt the objective down it."""
    rng, case = np.random.default_rng([seed, 2]), random_case(seed)
    ray = rng.integers(-1, 2, case.c.size).astype(float)
    ray[0] = 1.0
    flatten = np.eye(ray.size) - np.outer(ray, np.eye(ray.size)[0])
    level = rng.random(len(case.A)) < 0.5
    shift = (case.A @ ray) * level * case.feasible[0]
    case.A[level], case.Q = case.A[level] @ flatten, flatten.T @ case.Q @ flatten
    case.b_lower, case.b_upper = case.b_lower - shift, case.b_upper - shift
    speed = (case.A @ ray) * ~level
    case.b_lower[speed < 0], case.b_upper[speed > 0] = -np.inf, np.inf
    case.lower[ray < 0], case.upper[ray > 0] = -np.inf, np.inf
    growth = sum(np.maximum(C1 @ ray, C2 @ ray).sum() for C1, _, C2, _ in case.maxima()) + case.l1 @ abs(ray)
    case.c -= ray * (case.c @ ray + growth + rng.choice([1e-2, 1.0])) / (ray @ ray)
    return case


@pytest.fixture(name="random_case")
def random_case_fixture():
    return random_case


@pytest.fixture(name="infeasible_case")
def infeasible_case_fixture():
    return infeasible_case


@pytest.fixture(name="unbounded_case")
def unbounded_case_fixture():
    return unbounded_case


@pytest.fixture
def read_mps():
    """A function from a path to the arguments of a Problem."""
    highspy = pytest.importorskip("highspy")

    def read(path):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        lp = highs.getLp()
        entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        A = sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_))
        bounds = dict(b_lower=lp.row_lower_, b_upper=lp.row_upper_, lower=lp.col_lower_, upper=lp.col_upper_)
        return dict(c=lp.col_cost_, A=A, constant=lp.offset_, **bounds)

    return read


@pytest.fixture
def view_of(tmp_path):
    """A function that returns, on every rank, what a solver's `view` prints."""

    def view(solver, detail=False):
        comm = solver.problem.comm
        path = comm.bcast(tmp_path / "view.txt")
        viewer = PETSc.Viewer().createASCII(str(path), comm=comm)
        viewer.pushFormat(PETSc.Viewer.Format.ASCII_INFO_DETAIL if detail else PETSc.Viewer.Format.DEFAULT)
        solver.view(viewer)
        viewer.destroy()
        return comm.bcast(path.read_text() if comm.rank == 0 else None)

    return view
