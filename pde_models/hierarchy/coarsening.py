"""The same control problem on the next coarser mesh of a hierarchy."""

from functools import reduce
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.mg.utils import fine_node_to_coarse_node_map, get_level
from mpi4py import MPI

from pde_models.forms import split_sources, terminals, with_sources
from pde_models.internals import boundary_value, meshes_between
from pde_models.problem import ControlProblem
from pmm_petsc.backend.reductions import NEGLIGIBLE

_CELL_REACH = 0.75  # of a fine vertex from the centre of its coarse cell's box, in widths of the box


def coarser_mesh(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    hierarchy, level = get_level(mesh)
    return hierarchy[level - 1] if hierarchy is not None and level > 0 and level == int(level) else None


def coarsened(problem: ControlProblem, with_unknowns: bool) -> ControlProblem:
    """Inject the data, and y and u too if their values matter. Constants are shared.

    Unlike Firedrake's `coarsen`, this leaves no references between the levels, so each can be freed.
    """
    mesh = coarser_mesh(problem.mesh)
    _check_nested(problem.mesh)
    data = (
        problem.l1,
        *problem.control_bounds,
        *problem.state_bounds,
        *(boundary_value(bc) for bc in problem.bcs),
    )
    leaves = {leaf for part in (problem.F, problem.J, *data) for leaf in terminals(part)}

    mapping = {leaf: type(leaf)(mesh) for leaf in leaves if isinstance(leaf, ufl.classes.GeometricQuantity)}
    (test,) = problem.F.arguments()
    mapping[test] = fd.TestFunction(test.function_space().reconstruct(mesh=mesh))
    # Made in their original order, the Functions give forms that share their compiled kernels.
    for fine in sorted((leaf for leaf in leaves if isinstance(leaf, fd.Function)), key=lambda f: f.count()):
        mapping[fine] = fd.Function(fine.function_space().reconstruct(mesh=mesh), name=fine.name())
        if with_unknowns or not (fine is problem.y or fine is problem.u):
            fd.inject(fine, mapping[fine])

    def coarse(value: Any) -> Any:
        if isinstance(value, ufl.Form):
            return ufl.Form([it.reconstruct(coarse(it.integrand()), domain=mesh) for it in value.integrals()])
        return ufl.replace(value, mapping) if isinstance(value, ufl.classes.Expr) else value

    def restricted(source: fd.Cofunction) -> fd.Cofunction:
        fd.restrict(source, result := fd.Cofunction(mapping[test].function_space().dual()))
        return result

    integrals, sources = split_sources(problem.F)
    control_integrals = (ufl.classes.CellVolume(problem.mesh) * problem.control_measure).integrals()
    return ControlProblem(
        with_sources(coarse(integrals), [(restricted(source), factor) for source, factor in sources]),
        coarse(problem.J),
        mapping[problem.y],
        mapping[problem.u],
        [
            fd.DirichletBC(
                bc.function_space().reconstruct(mesh=mesh), coarse(boundary_value(bc)), bc.sub_domain
            )
            for bc in problem.bcs
        ],
        l1=coarse(problem.l1),
        control_bounds=(coarse(problem.control_bounds[0]), coarse(problem.control_bounds[1])),
        state_bounds=(coarse(problem.state_bounds[0]), coarse(problem.state_bounds[1])),
        control_measure=reduce(
            add,
            (
                ufl.Measure(it.integral_type(), subdomain_id=it.subdomain_id(), metadata=it.metadata())
                for it in control_integrals
            ),
        ),
    )


def _check_nested(mesh: fd.MeshGeometry) -> None:
    """Refuse levels whose coordinates were changed apart, on which Firedrake's transfer kernels abort."""
    hierarchy, level = get_level(mesh)
    meshes = meshes_between(hierarchy, int(level))
    nested = meshes[-1] is mesh
    for coarse, fine in zip(meshes, meshes[1:], strict=False):
        spaces = fine.coordinates.function_space(), coarse.coordinates.function_space()
        parents = fine_node_to_coarse_node_map(*spaces).values.T
        points, corners = fine.coordinates.dat.data_ro, coarse.coordinates.dat.data_ro_with_halos
        for point, corner in zip(*(np.atleast_2d(a.T) for a in (points, corners)), strict=True):
            low, high = (reduce(pick, (corner[i] for i in parents)) for pick in (np.minimum, np.maximum))
            reach = _CELL_REACH * (high - low) + NEGLIGIBLE * abs(high)
            nested &= bool(np.all(abs(point - (low + high) / 2) <= reach))
    if not mesh.comm.allreduce(nested, MPI.LAND):
        raise ValueError("its cells do not cover those of the finer mesh")
