"""The problems of `risks` in Firedrake, in their units."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, dx, grad, inner
from mpi4py import MPI

from benchmarks.campaigns.risks import GROUP_L1, L1, LOWER, RISKS, TIMES, Case, Units, conductivity, target
from pde_models import Constraint, ControlProblem, Scenarios, TransientControlProblem


def new_mesh(kind: str, comm: MPI.Intracomm, length: float = 1.0) -> fd.MeshGeometry:
    if kind == "tetrahedra":
        return fd.CubeMesh(3, 3, 2, length, comm=comm)
    if kind == "triangles":
        return fd.SquareMesh(6, 5, length, comm=comm)
    return fd.MeshHierarchy(fd.SquareMesh(3, 3, length, quadrilateral=True, comm=comm), 1)[-1]


def nodes(mesh: fd.MeshGeometry) -> np.ndarray:
    return Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro


def pose(case: Case, units: Units, ensemble: fd.Ensemble | None = None) -> ControlProblem:
    mesh = new_mesh(case.mesh, ensemble.comm if ensemble else MPI.COMM_WORLD, units.length)
    V, x, data = fd.FunctionSpace(mesh, "CG", 1), nodes(mesh) / units.length, case.data
    y, u, before, kappa, wanted = (Function(V, name=name) for name in ("y", "u", "before", "kappa", "target"))
    v, source, boundary, upper, tau = fd.TestFunction(V), *(Constant(0.0) for _ in range(4))
    volume = units.length**mesh.geometric_dimension
    span = volume * (units.time if case.in_time else 1.0)

    def field(values: np.ndarray) -> Function:
        function = Function(V)
        function.dat.data_wo[:] = values
        return function

    def state(values: Any) -> Any:
        return units.offset + units.y * values

    given: dict[str, tuple[Any, Any]] = {
        "kappa": (kappa, lambda s: field(units.length**2 * conductivity(x, data["kappa"][s]))),
        "source": (source, units.y * data["source"][:, 0]),
        "boundary": (boundary, state(data["boundary"][:, 0])),
        "target": (wanted, [field(state(a * target(x))) for a, _ in data["target"]]),
        "upper": (upper, units.u * data["upper"][:, 0]),
        "initial": (before, state(data["initial"][:, 0])),
    }
    for key, values in given.values():
        key.assign(values(0) if callable(values) else values[0])
    chances = None if case.is_equal else data["chances"]
    scenarios = Scenarios(
        dict(given[name] for name in case.varying), chances, *RISKS[case.risk], case.count, ensemble
    )

    F = (kappa * inner(grad(y), grad(v)) - (Constant(units.y / units.u) * u + source) * v) * dx
    on_y, on_u = (Constant(units.J / span * a) for a in (units.y**-2 / 2, case.l2 * units.u**-2 / 2))
    J, price = (on_y * (y - wanted) ** 2 + on_u * u**2) * dx, units.J / span / units.u
    options: dict[str, Any] = dict(
        l1=L1 * price, control_bounds=(LOWER * units.u, upper), scenarios=scenarios
    )
    limits: dict[str, dict[str, Any]] = {
        "budget": dict(constraints=Constraint(u * dx, upper=case.level * units.u * volume)),
        "level": dict(constraints=Constraint(y * dx, upper=state(case.level) * volume)),
        "cap": dict(state_bounds=(None, state(case.level))),
        "groups": dict(group_l1=GROUP_L1 * price * units.time**0.5),
        "periodic": dict(initial="periodic"),
    }
    options |= limits.get(case.limit, {})
    bc = fd.DirichletBC(V, boundary, 1)
    if not case.in_time:
        return ControlProblem(F, J, y, u, bc, **options)
    F += Constant(units.time) * (y - before) / tau * v * dx
    return TransientControlProblem(
        F, J, y, u, bc, previous=before, times=TIMES * units.time, time_step=tau, **options
    )
