"""The same control problem on the next coarser mesh of a hierarchy."""

import warnings
from functools import reduce
from operator import add
from typing import Any

import firedrake as fd
import ufl
from firedrake.mg.utils import get_level

from pde_models.forms.parts import aliases, meshes_of, operators_in, split_sources, terminals, with_sources
from pde_models.hierarchy.nesting import check_nested
from pde_models.internals import boundary_value
from pde_models.problem import ControlProblem


def coarser_mesh(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    hierarchy, level = get_level(mesh)
    return hierarchy[level - 1] if hierarchy is not None and level > 0 and level == int(level) else None


def coarsened(problem: ControlProblem, with_unknowns: bool) -> ControlProblem:
    """Inject the data, and y and u too if their values matter. Constants are shared.

    Unlike Firedrake's `coarsen`, this leaves no references between the levels, so each can be freed.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "J does not depend")  # the user has been told
        return _coarsened(problem, with_unknowns)


def _coarsened(problem: ControlProblem, with_unknowns: bool) -> ControlProblem:
    mesh = coarser_mesh(problem.mesh)
    check_nested(problem.mesh)
    data = (
        problem.l1,
        *problem.control_bounds,
        *problem.state_bounds,
        *(boundary_value(bc) for bc in problem.bcs),
    )
    leaves = {leaf for part in (problem.F, problem.J, *data) for leaf in terminals(part)}
    if operators_in(problem.F, problem.J, *data):
        raise ValueError("an interpolate in the problem ties it to its own mesh")
    meshes = meshes_of(problem.F, problem.J) + [
        f.function_space().mesh() for f in leaves if isinstance(f, fd.Function)
    ]
    if any(part is not problem.mesh for other in meshes for part in other.meshes):
        raise ValueError("the problem uses a second mesh")
    other_names = aliases(problem.y, problem.F, problem.J) | aliases(problem.u, problem.F, problem.J)
    leaves = leaves - set(other_names) | {problem.y, problem.u}

    mapping = {leaf: type(leaf)(mesh) for leaf in leaves if isinstance(leaf, ufl.classes.GeometricQuantity)}
    (test,) = problem.F.arguments()
    mapping[test] = fd.TestFunction(test.function_space().reconstruct(mesh=mesh))
    # Made in their original order, the Functions give forms that share their compiled kernels.
    for fine in sorted((leaf for leaf in leaves if isinstance(leaf, fd.Function)), key=lambda f: f.count()):
        mapping[fine] = fd.Function(fine.function_space().reconstruct(mesh=mesh), name=fine.name())
        if with_unknowns or not (fine is problem.y or fine is problem.u):
            fd.inject(fine, mapping[fine])
    mapping |= {alias: ufl.replace(meaning, mapping) for alias, meaning in other_names.items()}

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
