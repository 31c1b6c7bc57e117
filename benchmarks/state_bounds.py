"""Newton steps under state bounds, on a hierarchy: Stadler's case, and three of Maurer and Mittelmann."""

from typing import Any

from benchmarks.control import run, solve
from benchmarks.control_cases import Case
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS
from benchmarks.table import Row, Table

_COARSEST = 16  # cells a side
SIZES = {"stadler": [128, 256, 512, 1024], "stadler-3d": [64]}
SIZES |= dict.fromkeys(["exponential", "cubic", "dirichlet"], [128, 256])


def bounds(selection: Selection) -> None:
    """Counts under state bounds, on the finest mesh of a hierarchy."""
    columns = {"status": "8", **COUNTS, "objective": ".7f", "error_bound": ".0e", "preconditioner": ""}
    table = Table(selection.results, "bounds", "State bounds", {"case": "11", "cells": "d"}, columns)
    for name in selection.pick_cases(SIZES, quick=["stadler"]):
        for cells in selection.pick_cells(SIZES[name], quick=[32]):
            if name.startswith("stadler"):
                case = Case("stadler", 1e-3, 1e-4, dimension=2 + name.endswith("3d"), state_upper=0.1)
                row = solve(selection, case, cells)
            else:
                row = run(selection, "state_bounds.solve_semilinear", name=name, cells=cells)
            table.add({"case": name, "cells": cells, **row})


def solve_semilinear(name: str, cells: int, parameters: Row) -> Row:
    """Runs in a worker."""
    from benchmarks import control_runs

    return control_runs.solve(maurer_mittelmann(name, cells), parameters)


def maurer_mittelmann(name: str, cells: int) -> Any:
    import firedrake as fd
    from firedrake import dot, ds, dx, grad

    from pde_models import ControlProblem

    coarsest = min(cells, _COARSEST)
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(coarsest, coarsest), (cells // coarsest).bit_length() - 1)[-1]
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v, target = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Function(V)
    F, J = dot(grad(y), grad(v)) * dx, (y - target) ** 2 / 2 * dx
    if name == "exponential":
        target.interpolate(fd.sin(2 * fd.pi * x[0]) * fd.sin(2 * fd.pi * x[1]))
        F += y * v * ds - (fd.exp(y) + u) * v * dx
        return ControlProblem(F, J, y, u, control_bounds=(-8, 9), state_bounds=(None, 0.371))
    if name == "cubic":
        y.assign(target.interpolate(2 - 2 * (x[0] * (x[0] - 1) + x[1] * (x[1] - 1))))  # y³ − y turns below 1
        F += (y**3 - y) * v * dx - u * v * ds
        bounds: Row = {"control_bounds": (1.8, 2.5), "state_bounds": (None, 2.7)}
        return ControlProblem(F, J, y, u, control_measure=ds, **bounds)
    target.interpolate(3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1))
    n, penalty = fd.FacetNormal(mesh), 20 / fd.CellDiameter(mesh)  # Nitsche's method
    F += ((penalty * v - dot(grad(v), n)) * (y - u) - dot(grad(y), n) * v) * ds - 20 * v * dx
    J += 1e-2 / 2 * u**2 * ds
    return ControlProblem(F, J, y, u, control_bounds=(0, 10), state_bounds=(None, 3.5), control_measure=ds)
