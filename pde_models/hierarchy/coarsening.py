"""The same control problem on the next coarser mesh of a hierarchy."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.mg.utils import get_level

from pde_models.forms.constraint import Constraint
from pde_models.forms.keys import is_listed, is_written
from pde_models.forms.parts import aliases, meshes_of, operators_in, terminals
from pde_models.forms.spaces import each, is_mixed, is_real, pieces
from pde_models.hierarchy.nesting import check_nested
from pde_models.internals import boundary_value
from pde_models.problem import ControlProblem
from pde_models.stages.schedule import set_value, space_of
from pde_models.transient import TransientControlProblem
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere

_IN_TIME = "previous", "previous_control", "time", "time_step", "initial", "terminal"


class _CoarseSeries(Sequence[Any]):
    """The values of a series on the coarser mesh. Each lasts until the next is asked for."""

    def __init__(self, values: Any, count: int, fine: Any, coarse: Any) -> None:
        """`values` is a sequence, or a function of the number."""
        self._value, self._count = values.__getitem__ if is_listed(values) else values, count
        self._move = fd.restrict if isinstance(fine, fd.Cofunction) else fd.inject
        self._fine, self._coarse = _new_like(fine), _new_like(coarse)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, step: Any) -> Any:
        set_value(self._fine, self._value(step))
        transfer(self._move, self._fine, self._coarse)
        return self._coarse


def _new_like(key: Any) -> Any:
    return type(key)(space_of(key))


def _views(function: fd.Function) -> list[fd.Function]:
    """Its parts and its components."""
    V = function.function_space()
    if is_mixed(V):
        return [view for part in function.subfunctions for view in (part, *_views(part))]
    return [] if is_real(V) or V.block_size == 1 else [function.sub(i) for i in range(V.block_size)]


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
        *(value for control in problem.controls for value in (control.l1, control.group_l1, *control.bounds)),
        *problem.state_bounds,
        *(value for c in problem.constraints for value in (c.e, c.lower, c.upper)),
        *(boundary_value(bc) for bc in problem.bcs),
    )
    renamed = list(problem.variables.values())
    varying = {**getattr(problem, "series", {}), **(problem.scenarios.values if problem.scenarios else {})}
    data += (*varying, *filter(is_written, varying.values()))
    renamed += [f for f in varying if isinstance(f, fd.Function)]
    if isinstance(problem, TransientControlProblem):
        data += (
            problem.terminal,
            problem.initial,
            problem.previous,
            problem.previous_control,
            *problem.moving_data,
        )
    leaves = {leaf for part in (problem.F, problem.J, *data) for leaf in terminals(part)}
    if operators_in(problem.F, problem.J, *data):
        raise ValueError("an interpolate in the problem ties it to its own mesh")
    meshes = meshes_of(problem.F, problem.J, *data) + [c.space.mesh() for c in problem.constraints if c.space]
    meshes += [
        f.function_space().mesh() for f in pieces([leaf for leaf in leaves if isinstance(leaf, fd.Function)])
    ]
    if any(part is not problem.mesh for other in meshes for part in other.meshes):
        raise ValueError("the problem uses a second mesh")
    unknowns = problem.unknowns.values()
    other_names = {a: e for f in renamed for a, e in aliases(f, problem.F, problem.J, *data).items()}
    leaves = leaves - set(other_names) | set(unknowns)

    mapping = {leaf: type(leaf)(mesh) for leaf in leaves if isinstance(leaf, ufl.classes.GeometricQuantity)}
    (test,) = problem.F.arguments()
    mapping[test] = fd.TestFunction(test.function_space().reconstruct(mesh=mesh))
    # Made in their original order, the Functions give forms that share their compiled kernels.
    for fine in sorted((leaf for leaf in leaves if isinstance(leaf, fd.Function)), key=lambda f: f.count()):
        mapping[fine] = fd.Function(fine.function_space().reconstruct(mesh=mesh), name=fine.name())
        if with_unknowns or not any(fine is unknown for unknown in unknowns):
            transfer(fd.inject, fine, mapping[fine])
    for key in varying:
        for whole in (leaf for leaf in leaves if isinstance(leaf, fd.Function)):
            for fine, view in zip(_views(whole), _views(mapping[whole]), strict=True):
                if fine is key:  # setting it must change the whole
                    mapping[key] = view
    mapping |= {alias: ufl.replace(meaning, mapping) for alias, meaning in other_names.items()}

    def coarse(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(coarse, value))
        if isinstance(value, fd.Cofunction):
            return restricted(value)
        if isinstance(value, ufl.FormSum):
            return ufl.FormSum(
                *zip(map(coarse, value.components()), map(coarse, value.weights()), strict=True)
            )
        if isinstance(value, ufl.Form):
            return ufl.Form([it.reconstruct(coarse(it.integrand()), domain=mesh) for it in value.integrals()])
        return ufl.replace(value, mapping) if isinstance(value, ufl.classes.Expr) else value

    def restricted(source: fd.Cofunction) -> fd.Cofunction:
        if source not in on_coarse_mesh:
            on_coarse_mesh[source] = fd.Cofunction(
                source.function_space().dual().reconstruct(mesh=mesh).dual()
            )
            transfer(fd.restrict, source, on_coarse_mesh[source])
        return on_coarse_mesh[source]

    def coarse_values(given: Mapping[Any, Any], count: int) -> dict[Any, Any]:
        def own(key: Any, values: Any) -> Any:
            if is_written(values):
                return coarse(values)
            return values if isinstance(key, fd.Constant) else _CoarseSeries(values, count, key, coarse(key))

        return {coarse(key): own(key, values) for key, values in given.items()}

    on_coarse_mesh: dict[fd.Cofunction, fd.Cofunction] = {}
    in_time: dict[str, Any] = {}
    if isinstance(problem, TransientControlProblem):
        in_time = {name: coarse(getattr(problem, name)) for name in _IN_TIME}
        in_time["steady"] = [mapping[u] for u in problem.steady]
        in_time["series"] = coarse_values(problem.series, problem.steps)

    def for_controls(entries: list[Any]) -> Any:
        return entries if isinstance(problem.u, tuple) else entries[0]

    return replace(
        problem,
        F=coarse(problem.F),
        J=coarse(problem.J),
        y=mapping[problem.y],
        u=for_controls([mapping[u] for u in each(problem.u)]),
        nullspace=None,
        scenarios=(given := problem.scenarios)
        and replace(given, values=coarse_values(given.values, given.count)),
        **in_time,
        bcs=[
            fd.DirichletBC(
                bc.function_space().reconstruct(mesh=mesh), coarse(boundary_value(bc)), bc.sub_domain
            )
            for bc in problem.bcs
        ],
        l1=for_controls([coarse(control.l1) for control in problem.controls]),
        group_l1=for_controls([coarse(control.group_l1) for control in problem.controls]),
        control_bounds=for_controls([tuple(map(coarse, control.bounds)) for control in problem.controls]),
        state_bounds=(coarse(problem.state_bounds[0]), coarse(problem.state_bounds[1])),
        constraints=[
            Constraint(
                coarse(c.e),
                coarse(c.lower),
                coarse(c.upper),
                c.space and c.space.reconstruct(mesh=mesh),
                when=c.when,
                measure=c.measure and _on_any_mesh(c.measure, problem.mesh),
            )
            for c in problem.constraints
        ],
        control_measure=for_controls([_on_any_mesh(c.measure, problem.mesh) for c in problem.controls]),
    )


def transfer(move: Callable[[Any, Any], Any], source: Any, target: Any) -> None:
    """Prolong, inject or restrict each part of a Function, or of several. Real parts are copied."""
    for old, new in zip(pieces(source), pieces(target), strict=True):
        if is_real(old.function_space()):
            new.dat.data_wo[...] = old.dat.data_ro
        elif move is fd.inject and anywhere(old.comm, np.isinf(old.dat.data_ro).any()):
            _inject_with_infinities(old, new)
        else:
            (_inject if move is fd.inject else move)(old, new)


def _inject(fine: fd.Function, coarse: fd.Function) -> None:
    """Into a discontinuous space Firedrake's own fails on a rank without cells, and the others hang."""
    V = coarse.function_space()
    if V.finat_element.is_dg() and anywhere(V.comm, V.mesh().cell_set.size == 0):
        moments = fd.assemble(fd.inner(fine, fd.TestFunction(fine.function_space())) * fd.dx)
        coarse.assign(fd.restrict(moments, fd.Cofunction(V.dual())).riesz_representation("L2"))
    else:
        fd.inject(fine, coarse)


def _inject_with_infinities(fine: fd.Function, coarse: fd.Function) -> None:
    """They stand for no bound. Times the zeros of a basis function they would give NaN."""
    values, scratch, found = fine.dat.data_ro, _new_like(fine), []
    for part in np.sign(values) * np.isinf(values), np.where(np.isinf(values), 0.0, values):
        scratch.dat.data_wo[...] = part
        _inject(scratch, coarse)
        found.append(coarse.dat.data_ro.copy())
    signs, finite = found
    coarse.dat.data_wo[...] = np.where(abs(signs) > NEGLIGIBLE, np.copysign(np.inf, signs), finite)


def _on_any_mesh(measure: ufl.Measure, mesh: fd.MeshGeometry) -> ufl.Measure:
    integrals = (ufl.classes.CellVolume(mesh) * measure).integrals()
    return reduce(
        add,
        (
            ufl.Measure(it.integral_type(), subdomain_id=it.subdomain_id(), metadata=it.metadata())
            for it in integrals
        ),
    )
