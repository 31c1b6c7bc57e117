"""Series, starts, second solves and bad input."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function, as_vector, dx

from pde_models import ControlConvergenceError, ControlSolver, TransientControlProblem
from pde_models.cases import heat_control


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_every_kind_of_series_on_every_level(refined):
    """Each makes the source t."""
    p, ends = refined, refined.times[1:]
    number, real, field, load = Constant(9), Function(p.R), Function(p.V), Cofunction(p.V.dual())
    pair, mixed, unit = Constant((9, 9)), Function(p.V * p.V), fd.assemble(p.v * dx)
    vector, reals = (Function(fd.VectorFunctionSpace(p.mesh, *kind, dim=2)) for kind in (("CG", 1), ("R", 0)))
    on_cells = Function(fd.FunctionSpace(p.mesh, "DG", 0)).assign(ends[2])
    rows, tilted = np.column_stack([ends + 1, -np.ones(4)]), as_vector([p.t - p.x[0], p.x[0]])
    kinds = [
        (number, {number: fd.sqrt(p.t**2)}),
        (number, {number: tuple(map(Constant, ends))}),
        (pair[0] + pair[1], {pair: fd.conditional(p.t < 1, as_vector([p.t, 0]), as_vector([0, p.t]))}),
        (real, {real: ends}),
        (real, {real: p.t}),
        (real, {real: [Function(p.R).assign(t) for t in ends]}),
        (reals[0] + reals[1], {reals: rows}),
        (field, {field: ends}),
        (field, {field: p.t}),
        (field, {field: [ends[0], Constant(ends[1]), on_cells, 2 * p.t - p.t]}),
        (field, {number: ends / 2, field: 2 * number}),
        (mixed.sub(0) + mixed.sub(1), {mixed: rows}),
    ]
    for whole in vector, mixed:
        both = [{whole: rows}, {whole: tilted}, {whole.sub(1): p.t}, {whole.sub(1): ends}]
        kinds += [(whole[0] + whole[1], series) for series in both]
    kinds = [(source * p.v * dx, series) for source, series in kinds] + [
        (load, {load: p.t * p.v * dx}),
        (load, {load: [Constant(t) * p.v * dx for t in ends]}),
        (load, {load: [fd.assemble(Constant(t) * p.v * dx) for t in ends]}),
        (load, {load: p.t * unit}),
        (number * unit, {number: ends}),
        (real * (2 * unit), {real: ends / 2}),
    ]

    y, u, _, equations = p.heat()  # its control is the sum of both
    cost = sum(
        tau * (p.square(y[k + 1] - p.targets[k]) + p.square(u[k] - t) / 100) for k, t, tau in p.steps()
    )
    least, targets = p.minimum(cost, equations), {p.target: list(map(p.function, p.targets))}
    for place, (source, series) in enumerate(kinds):
        result = p.solve(p.problem(F=p.F - source, series=series | targets))
        assert (len(result.levels), result.objective) == (1, pytest.approx(least, rel=1e-7)), place


def test_a_source_with_an_amplitude_in_time(plate):
    p, load = plate, Cofunction(plate.V.dual())
    p.oracle.fill(load, p.mass)
    result = p.solve(p.problem(F=p.F - fd.sin(p.t) * load, control_bounds=(0, 0)))
    y, u, cost, rows = p.heat()
    p.minimum(cost, rows + [u[k] == np.sin(t) for k, t, _ in p.steps()])
    p.assert_close(result.states, y)


def test_a_receding_horizon(plate):
    """Later solves see new data, and are warm."""
    p = plate
    p.times = np.linspace(0, 1, 9)
    targets = [np.sin(3 * p.nodes[0] + k / 2) * p.nodes[0] for k in range(9)]
    p.targets, window = targets[:8], list(map(p.function, targets[:8]))
    problem = p.problem(series={p.target: window}, l1=0.02, control_bounds=(-1, 1))
    with ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8}) as solver:
        first = solver.solve()
        kept = p.values(first.controls)
        for start in first, [list(field) for field in first.iterate]:
            assert solver.solve(start).counts.newton <= 1
        without_adjoints = solver.solve((first.states[1:], first.controls))

        p.old.assign(first.states[1])
        p.targets, window[:] = targets[1:], map(p.function, targets[1:])
        second = solver.solve(first.shifted())
        p.nu.assign(0.25)
        third = solver.solve()
    assert np.array_equal(p.values(first.controls), kept)
    assert np.array_equal(p.values(first.shifted(3).control), kept[[3, 4, 5, 6, 7, 7, 7, 7]])

    for result, diffusion in (second, 0.2), (third, 0.25):
        p.nu.assign(diffusion)
        y, u, cost, rows = p.heat(p.oracle.gather(p.old))
        cost += sum(0.02 / 8 * p.mass @ p.cp.abs(control) for control in u)
        rows += [p.cp.abs(control) <= 1 for control in u]
        assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
        p.assert_close(result.states, y)
    assert max(warm.counts.newton for warm in (without_adjoints, third)) < first.counts.newton
    assert second.counts.newton <= first.counts.newton  # over so short a horizon a shift changes much


def test_a_shifted_start_saves_work():
    problem = heat_control("slow", 8, 16)
    ((target, moving),) = problem.series.items()
    now = fd.Constant(0.0)
    problem = replace(problem, series={target: ufl.replace(moving, {problem.time: problem.time + now})})
    with ControlSolver(problem) as solver:
        first = solver.solve()
        problem.previous.assign(first.states[1])
        now.assign(1 / 16)
        warm = solver.solve(first.shifted())
    cold = ControlSolver(problem).solve()
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7)
    assert warm.counts.newton < cold.counts.newton
    assert warm.counts.gradient + warm.counts.krylov < cold.counts.gradient + cold.counts.krylov


def test_the_initial_state_is_taken_at_the_first_time(plate):
    result = plate.solve(plate.problem(initial=plate.t))
    assert np.all(plate.values(result.states[:1]) == plate.times[0])


@pytest.mark.parallel([1, 3])
def test_bad_problems_are_refused(plate):
    p, a, b, four = plate, Constant(1.0), Constant(1.0), [1, 2, 3, 4]
    with_a = {"F": p.F + a * p.v * dx}
    for cause, changes in [
        (r"times\[2\] = 1 follows 1", {"times": [0, 1, 1, 2, 3]}),
        ("must increase", {"times": [4, 3, 2, 1, 0]}),
        ("at least two", {"times": [0]}),
        ("at least two", {"times": 4}),
        ("finite", {"times": [0, 1, 2, 3, np.inf]}),
        ("sequence of numbers", {"times": "soon"}),
        ("has 5 values, but there are 4 steps", {"series": {p.target: p.times}}),
        ("must be a dict", {"series": [p.target]}),
        ("a value for each step", {"series": {p.target: lambda t: t}}),
        ("a value for each step", {"series": {p.target: 1.0}}),
        ("a key of series", {"series": {"target": four}}),
        ("changes nothing", {"series": {a: four}}),
        ("has the shape", {"series": {p.target: p.x}}),
        ("its own key, a state", {"series": {p.target: p.old}}),
        ("put that one first", {"series": {p.target: a, a: four}}),
        ("must hold forms", {"series": {p.target: p.v * dx}}),
        ("cannot set the state", {"series": {p.u: four}}),
        ("must all be different", {"series": {p.t: four}}),
        ("must all be different", {"time": p.tau}),
        ("scalar Constant", {"time_step": 0.1}),
        ("F does not use previous", {"previous": Function(p.V)}),
        ("different Functions", {"previous": p.y}),
        ("in the space of the state", {"previous": Function(p.R)}),
        ("previous must not stand", {"bcs": DirichletBC(p.V, p.old, 1)}),
        ("previous must not stand", {"control_bounds": (p.old, None)}),
        ("named in steady", {"initial": p.u}),
        ("steady must name", {"steady": [p.target]}),
        ("with the shape", {"initial": p.x}),
        ("must not depend on the state", {"initial": p.y}),
        ("must not hold a key", with_a | {"series": {a: four}, "initial": a + b}),
        ("terminal must be", {"terminal": p.y}),
        ("terminal must be", {"terminal": p.y * p.v * dx}),
    ]:
        with pytest.raises(ValueError, match=cause):
            p.problem(**changes)
    with pytest.raises(TypeError):
        p.problem().series[p.target] = four


@pytest.mark.parallel([1, 3])
def test_a_failed_solve_leaves_the_data_as_they_were(plate):
    p, limit = plate, Constant(5.0)
    p.old.assign(0.25), p.target.assign(3.0)
    broken = Function(p.V)
    broken.dat.data_wo[: p.mesh.comm.rank == p.mesh.comm.size - 1] = np.nan

    def fails(error, cause, start=None, **changes):
        with ControlSolver(p.problem(**changes)) as solver, pytest.raises(error, match=cause):
            solver.solve(start)
        assert [float(number) for number in (p.t, p.tau, limit)] == [-7, 7, 5]
        assert np.all(p.values([p.old, p.target]) == [[0.25], [3.0]])

    fails(ValueError, "finite", series={p.target: [1, 2, broken, 4]})
    fails(ValueError, "must hold Functions", series={p.target: [1, 2, "warm", 4]})
    fails(ValueError, "must hold Functions", series={p.target: np.ones((4, 3))})
    fails(ValueError, "has the shape", series={p.target: [1, 2, p.x, 4]})
    fails(ValueError, "initial state", initial=broken)
    fails(ValueError, "affine in the controls", initial=p.u**2, steady=p.u)
    fails(ValueError, "must not vary in space", series={limit: p.x[0]}, l1=limit)
    fails(ValueError, "l1", series={limit: [1, 1, -1, 1]}, l1=limit)
    fails(ValueError, "control_bounds", series={limit: [1, 1, -1, 1]}, control_bounds=(0, limit))
    apart = {"series": {limit: [1, 1, 3, 1]}, "control_bounds": (limit, limit)}
    fails(ValueError, "steady", steady=p.u, **apart)
    fails(ControlConvergenceError, "INFEASIBLE", state_bounds=(None, 0.1), **apart)
    fails(ValueError, "an item for each of 4 steps", (p.y, p.u))
    fails(ValueError, "an item for each of 4 steps", ([p.y] * 5, [p.u] * 5))
    fails(ValueError, "control of start", ([p.y] * 4, [Function(p.R)] * 4))
    fails(ValueError, "state of start", ([broken] * 4, [p.u] * 4))


@pytest.mark.parallel([1, 3])
def test_a_problem_that_cannot_fit_is_refused(plate, monkeypatch):
    p, many = plate, {"times": np.arange(10_001), "series": None}
    monkeypatch.setattr("pmm_petsc.backend.memory.free_bytes", lambda comm: 1e8 / comm.size)
    with pytest.raises(ValueError, match=r"10,000 steps, with 500,000 unknowns, needs about .* 0.1 GB are"):
        p.problem(**many)


def test_an_offset_in_the_dirichlet_data_does_not_spoil_the_coarse_start():
    def solved(offset):
        mesh = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 2)[-1]
        V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
        y, old, u, v = fd.Function(V), fd.Function(V).assign(offset), fd.Function(V), fd.TestFunction(V)
        F = ((4 * (y - old) - u) * v + 0.1 * fd.inner(fd.grad(y), fd.grad(v))) * fd.dx
        J = ((y - fd.Constant(offset) - fd.sin(5 * x[0]) * x[1]) ** 2 + 1e-4 * u**2) / 2 * fd.dx
        bc, times = fd.DirichletBC(V, offset, "on_boundary"), np.linspace(0, 1, 5)
        given = {"previous": old, "times": times, "l1": 1e-3, "control_bounds": (-5, 5)}
        return ControlSolver(TransientControlProblem(F, J, y, u, bc, **given)).solve()

    celsius, kelvins = solved(0.0), solved(293.0)
    assert kelvins.objective == pytest.approx(celsius.objective, rel=1e-6)
    assert kelvins.levels and kelvins.counts.newton <= celsius.counts.newton + 1
