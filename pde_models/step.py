"""The problem of one step in time, in which the unknowns of earlier steps stand as further controls."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import firedrake as fd
import ufl

from pde_models.forms.parts import renamed, split_sources, unrestricted, with_sources
from pde_models.forms.quadrature import with_fixed_quadrature
from pde_models.forms.spaces import each, flattened, is_mixed, parts_of
from pde_models.problem import Control, ControlProblem, Kind, Role

if TYPE_CHECKING:
    from pde_models.transient import TransientControlProblem


@dataclass(frozen=True, eq=False, kw_only=True)
class StepProblem(ControlProblem):
    """Its controls are those that vary, the steady ones, and then those that stand for earlier unknowns."""

    #: The number of each control in the user's list, and its kind.
    origins: tuple[tuple[int, Kind], ...]
    before: tuple[tuple[Role, fd.Function], ...]
    acting_controls: tuple[fd.Function, ...]

    @property
    def unknowns(self) -> dict[str, fd.Function]:
        own = [number for number, _ in self.origins]
        names = [f"control u[{i}]" for i in own] if len(own) > 1 else ["control u"]
        names += [
            f"part {i} of the previous {role.kind.name.lower()}" for i, (role, _) in enumerate(self.before)
        ]
        return {"state y": self.y} | dict(zip(names, self.u, strict=True))

    @property
    def roles(self) -> tuple[Role, ...]:
        return *(Role(kind) for _, kind in self.origins), *(role for role, _ in self.before)

    @property
    def outside_equation(self) -> tuple[fd.Function, ...]:
        return self.acting_controls

    @property
    def stand_ins(self) -> tuple[fd.Function, ...]:
        return tuple(function for _, function in self.before)

    @property
    def in_time(self) -> bool:
        return True


def step_of(problem: "TransientControlProblem") -> StepProblem:
    kinds = (Kind.SHARED if problem.is_steady(u) else Kind.CONTROL for u in each(problem.u))
    origins = sorted(enumerate(kinds), key=lambda origin: origin[1])
    before, mapping = _stand_ins(problem, [number for number, kind in origins if kind == Kind.CONTROL])
    written = partial(renamed, functions=mapping)
    J = written(problem.J)
    if problem.terminal is not None:  # each keeps the quadrature that it has alone
        J, terminal = map(with_fixed_quadrature, (J, written(problem.terminal)))
        J += ufl.Form([it.reconstruct(problem.at_end * it.integrand()) for it in terminal.integrals()])
    integrals, sources = split_sources(problem.F)
    controls = [problem.controls[number] for number, _ in origins] + [control for _, control in before]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "J does not depend")  # the user has been told
        return StepProblem(
            with_sources(written(integrals), [(source, written(factor)) for source, factor in sources]),
            J,
            problem.y,
            [control.function for control in controls],
            problem.bcs,
            l1=[control.l1 for control in controls],
            group_l1=[control.group_l1 for control in controls],
            control_bounds=[control.bounds for control in controls],
            state_bounds=problem.state_bounds,
            control_measure=[control.measure for control in controls],
            constraints=[replace(c, e=written(c.e)) for c in problem.constraints],
            nullspace=problem.nullspace,
            origins=tuple(origins),
            before=tuple((role, control.function) for role, control in before),
            acting_controls=problem.outside_equation,
        )


def _stand_ins(
    problem: "TransientControlProblem", varying: list[int]
) -> tuple[list[tuple[Role, Control]], dict[fd.Function, Any]]:
    """Private Functions for the earlier unknowns, and what takes the place of each of the user's."""
    V, before, mapping = unrestricted(problem.y.function_space()), [], {}
    for lag, given in enumerate(problem.earlier_states, start=1):
        parts = [fd.Function(part, name="previous") for part in parts_of(V)]
        mapping[given] = flattened(parts) if is_mixed(V) else parts[0]
        before += [(Role(Kind.STATE, lag), Control(part, 0.0, (None, None), ufl.dx)) for part in parts]
    # The controls of a step make one block, so all of them get a stand-in if any does.
    for number in varying if any(u is not None for u in problem.earlier_controls) else ():
        u, *_, measure, _ = problem.controls[number]
        own = fd.Function(unrestricted(u.function_space()), name="previous_control")
        before.append((Role(Kind.CONTROL, 1), Control(own, 0.0, (None, None), measure)))
        if (given := problem.earlier_controls[number]) is not None:
            mapping[given] = own
    return before, mapping
