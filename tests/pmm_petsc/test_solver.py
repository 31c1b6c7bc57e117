"""The life of a Solver: starts, updates, callbacks, communicators and memory."""

import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import Absolute, NotConvexError, Problem, Settings, Solver, Start, Status, solve, to_numpy

TIGHT = {"pmm_tol": 1e-8}


@pytest.fixture
def case(random_case):
    """A strictly convex problem with every block."""
    rng, size = np.random.default_rng(0), 20
    A, C, D = rng.standard_normal((3, 8, size))
    c, d, b = 4 * rng.standard_normal(size), rng.standard_normal(8), rng.standard_normal(8)
    rows = dict(A=A, b_lower=b, b_upper=b + np.arange(8) % 2, C=C, d=d, terms=[Absolute(D, -d)])
    ones = np.ones(size)
    return replace(random_case(0, size=size, hessian="full"), c=c, l1=ones, lower=-ones, upper=ones, **rows)


@pytest.mark.parametrize(
    "names", ["c", "Q", "A", "b_lower b_upper", "C", "d", "terms", "l1", "lower", "upper", "constant"]
)
def test_updates_start_warm(case, names):
    problem = case.problem()
    with Solver(problem, solver_parameters=TIGHT) as solver:
        solver.solve()
        terms = [Absolute(1.01 * term.C, term.d) for term in case.terms]
        new = {name: terms if name == "terms" else 1.01 * getattr(case, name) for name in names.split()}
        problem.update(**new)
        warm = solver.solve()
    case = replace(case, **new)
    case.check_optimal(warm)
    assert warm.counts.newton < case.solve().counts.newton


@pytest.mark.parallel([1, 2])
def test_a_matrix_changed_in_place_and_a_new_b():
    A = PETSc.Mat().createAIJ((3, 3), nnz=1)
    A.assemble()
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    A.shift(2.0)
    problem = Problem([1, 2, 3], A=A, b=4)
    with Solver(problem, solver_parameters=TIGHT) as solver:
        assert to_numpy(solver.solve().x) == pytest.approx([2, 2, 2])
        A.scale(0.25)
        problem.update(A=A)
        assert to_numpy(solver.solve().x) == pytest.approx([8, 8, 8])
        problem.update(b=[1, 0, -1])
        assert to_numpy(solver.solve().x) == pytest.approx([2, 0, -2])


@pytest.mark.parallel([1, 2])
def test_a_solution_as_the_start_needs_no_step(case):
    with Solver(case.problem(), solver_parameters=TIGHT) as solver:
        first = solver.solve()
        results = [solver.solve(tolerance=1e-6), solve(case.problem(), start=first)]
    for result in results:
        case.check_optimal(result)
        assert result.counts.newton == 0


def test_starts_of_each_kind(case):
    case = replace(case, C=case.C[:0], d=case.d[:0], terms=[])
    cold = case.solve()
    x, y, z = (to_numpy(vec) for vec in (cold.x, cold.y, cold.z))
    whole = [Start(x, y, z), Start(cold.x, cold.y, cold.z)]
    for start in [*whole, Start(x, y), Start(x), cold.x, x, list(x), np.full(x.size, 1e6)]:
        result = solve(case.problem(), solver_parameters=TIGHT, start=start)
        case.check_optimal(result)
        if any(start is complete for complete in whole):
            assert result.counts.newton <= 1
    assert np.array_equal(to_numpy(cold.x), x)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "start", [[1, 2, 3], [1, np.nan], Start([1, 2], y=[1, 2]), Start([1, 2], z=[0, np.inf])]
)
def test_bad_starts(start):
    with pytest.raises(ValueError, match="start"):
        solve(Problem([1, 1], A=[[1, 1]], b=1, lower=0), start=start)


@pytest.mark.parallel([1, 2])
def test_callback_and_history(case):
    seen = []
    result = solve(case.problem(), callback=seen.append)
    assert [iteration.number for iteration in result.history] == list(range(1, result.counts.pmm + 1))
    for partial, iteration in zip(seen, result.history, strict=True):
        assert partial.status == Status.ITERATING
        assert (partial.residuals, partial.counts) == (iteration.residuals, iteration.counts)
        assert iteration.objective == pytest.approx(case.objective(to_numpy(partial.x)))
    assert result.history[-1].counts == result.counts
    assert min(result.counts.newton, result.counts.krylov, result.counts.setups) > 0
    assert result.times["setup"] <= result.history[0].seconds <= result.times["solve"]


@pytest.mark.parallel([1, 3])
def test_assess_judges_a_point_as_a_solve_from_it_does(case):
    with Solver(case.problem()) as solver:
        solution = solver.solve(tolerance=1e-9)
        good, bad = solver.assess(solution), solver.assess(case.upper / 2)
        unmoved = solver.solve(case.upper / 2, max_it=0)
    case.check_optimal(good)
    assert (bad.status, bad.history, bad.counts.newton, bad.counts.setups) == (Status.ITERATING, [], 0, 0)
    assert bad.objective == pytest.approx(case.objective(to_numpy(bad.x)))
    assert bad.residuals == unmoved.residuals and max(bad.residuals) > 1e-2


@pytest.mark.parallel([1, 3])
def test_assess_leaves_the_next_start_alone_and_sees_updates(case):
    problem = case.problem()
    with Solver(problem) as solver:
        solution = solver.solve(tolerance=1e-9)
        solver.assess(case.upper)
        assert solver.solve().counts.newton == 0
        problem.update(c=-case.c)
        assert solver.assess(solution).status == Status.ITERATING
        with pytest.raises(ValueError, match="start"):
            solver.assess([1.0, np.nan])


@pytest.mark.parallel([1, 3])
def test_limits_hold_for_one_solve(case):
    with Solver(case.problem(), solver_parameters={"pmm_max_it": 2, **TIGHT}) as solver:
        late, short, usual = solver.solve(max_time=0), solver.solve(max_it=1), solver.solve()
        case.check_optimal(solver.solve(max_it=100))
    assert (late.status, late.counts.newton) == (Status.TIME_LIMIT, 0)
    assert [(r.status, r.counts.pmm) for r in (short, usual)] == [(Status.MAX_ITERATIONS, n) for n in (1, 2)]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("name", "value"),
    [("max_it", -1), ("max_it", 1.5), ("max_it", True), ("max_time", -1), ("max_time", np.nan)],
)
def test_bad_limits(name, value):
    with Solver(Problem([1.0], lower=0)) as solver, pytest.raises(ValueError, match=f"^{name} must be"):
        solver.solve(**{name: value})


def test_settings_are_read_once_for_several_solvers_and_carry_the_callers_options(case):
    given = {"pmm_tol": "1e-8", "pmm_preconditioner": "direct", "pmm_ksp_type": "gmres", "pmm_sweeps": "3"}
    settings = Settings.read(given, extra={"pmm_sweeps": 1, "pmm_verbose": False})
    assert (settings.tol, settings.extra) == (1e-8, {"pmm_sweeps": 3, "pmm_verbose": False})
    for _ in range(2):
        with Solver(case.problem(), solver_parameters=settings) as solver:
            assert solver.solve(max_it=1).status == Status.MAX_ITERATIONS
            result = solver.solve()
        case.check_optimal(result)
        assert (result.preconditioner, result.krylov_method) == ("direct", "gmres")
    with pytest.raises(ValueError, match="unknown option pmm_sweeps"):
        Settings.read(given)
    with pytest.raises(ValueError, match="pmm_sweeps must be a whole number"):
        Settings.read({"pmm_sweeps": "many"}, extra={"pmm_sweeps": 1})


@pytest.mark.parallel([1, 3])
def test_negative_curvature_has_an_error_of_its_own():
    problem, saddle = Problem([-1, -1], Q=np.eye(2)), [[1, 2], [2, 1]]
    for attempt in (lambda: Problem([-1, -1], Q=saddle), lambda: problem.update(Q=saddle)):
        with pytest.raises(ValueError) as caught:
            attempt()
        assert caught.type is NotConvexError
    with pytest.raises(ValueError) as caught:
        problem.update(Q=np.eye(3))
    assert caught.type is not NotConvexError
    assert to_numpy(solve(problem).x) == pytest.approx([1, 1], abs=1e-5)


def test_a_solver_survives_an_exception_in_its_callback_and_its_own_end(case):
    def interrupt(result):
        raise KeyboardInterrupt

    with Solver(case.problem(), solver_parameters=TIGHT) as solver:
        with pytest.raises(KeyboardInterrupt):
            solver.solve(callback=interrupt)
        case.check_optimal(solver.solve())
    case.check_optimal(solver.solve(np.zeros(case.c.size)))
    solver.destroy()


@pytest.mark.parallel(3)
def test_an_error_in_the_callback_of_one_rank_ends_the_solve_on_all(case):
    is_writer = MPI.COMM_WORLD.rank == 1

    def log(result):
        if is_writer:
            raise KeyError("cost")

    with Solver(case.problem(), solver_parameters=TIGHT) as solver:
        kind, text = (KeyError, "cost") if is_writer else (RuntimeError, r"rank 1 .* KeyError\('cost'\)")
        with pytest.raises(kind, match=text):
            solver.solve(callback=log)
        case.check_optimal(solver.solve())


@pytest.mark.parallel(3)
def test_sub_communicators_solve_different_problems(random_case):
    group = MPI.COMM_WORLD.rank % 2
    comm = MPI.COMM_WORLD.Split(group)
    for seed in range(1 + group):
        case = random_case([seed, group], size=8)
        result = case.solve(comm)
        assert result.x.comm.size == 2 - group
        case.check_optimal(result)
        result.destroy()
    PETSc.garbage_cleanup(comm)
    comm.Free()


@pytest.mark.parametrize("preconditioner", ["diagonal", "normal", "direct"])
def test_memory_is_flat(preconditioner):
    """Without the cycle collector, which runs at different times on different ranks."""
    size = 4000
    problem = Problem(np.linspace(1, 2, size), Q=sparse.eye_array(size), A=np.ones((1, size)), b=1, l1=0.1)

    def held_after(solves):
        for index in range(solves):
            problem.update(A=np.full((1, size), 1 + index % 2 / 100))
            solver.solve(callback=lambda result: None).destroy()
        handles = sum(isinstance(item, PETSc.Object) for item in gc.get_objects())
        return handles, tracemalloc.get_traced_memory()[0]

    parameters = {"pmm_preconditioner": preconditioner, "pmm_max_it": 1}
    gc.disable()
    tracemalloc.start()
    try:
        with Solver(problem, solver_parameters=parameters) as solver:
            before, after = held_after(2), held_after(10)
    finally:
        tracemalloc.stop()
        gc.enable()
    assert after[0] <= before[0]
    assert after[1] - before[1] < 10 * 8 * size  # less than a vector a solve
