"""Where each unknown sits in a stage's x: on every rank, its states and its controls inside the measure."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.assembly.dirichlet import Dirichlet
from pde_models.assembly.layout import Layout, joined
from pde_models.forms.parts import unrestricted
from pde_models.forms.spaces import parts_of
from pde_models.problem import ControlProblem, Kind, Role
from pmm_petsc.backend.reductions import anywhere


class Slot(NamedTuple):
    """The unknowns that have one role. They make a column of blocks in the matrices of a stage."""

    role: Role
    #: Their numbers in `Derivatives`.
    unknowns: range
    #: Of their whole spaces, in which `kept` marks what is in x.
    layout: Layout
    kept: np.ndarray
    #: Whether `kept` leaves out any, on any rank.
    drops: bool
    span: slice


class StageFields:
    """Translates between Functions and the vectors of one stage."""

    def __init__(self, problem: ControlProblem) -> None:
        self.comm = problem.comm
        parts = parts_of(unrestricted(problem.y.function_space()))
        spaces = [unrestricted(control.function.function_space()) for control in problem.controls]
        measures = [control.measure for control in problem.controls]
        #: For each control, whether its weights are the integrals of its basis functions.
        masses, self.is_lumped = zip(*map(nodal.control_weights, spaces, measures), strict=True)
        #: For each control, marks its unknowns inside the measure: all components of a node, or none.
        self.kept = [mass > 0 for mass in masses]
        states, inside = nodal.layout_of(parts), tuple(int(np.count_nonzero(marks)) for marks in self.kept)
        #: Of the states in x, and of the controls.
        self.components = states, Layout(inside, nodal.layout_of(spaces).block_sizes)
        self.states, self.controls = slice(0, states.size), slice(states.size, None)

        self.slots = [
            Slot(Role(Kind.STATE), range(len(parts)), states, np.ones(states.size, bool), False, self.states)
        ]
        for role, alike in groupby(range(len(spaces)), key=problem.roles.__getitem__):
            numbers, last = list(alike), self.slots[-1]
            unknowns = range(last.unknowns.stop, last.unknowns.stop + len(numbers))
            layout, kept = (
                nodal.layout_of([spaces[n] for n in numbers]),
                joined([self.kept[n] for n in numbers]),
            )
            span = slice(last.span.stop, last.span.stop + sum(inside[n] for n in numbers))
            self.slots.append(Slot(role, unknowns, layout, kept, anywhere(self.comm, not kept.all()), span))
        self._drops = any(slot.drops for slot in self.slots)

        known = {U: mass for U, mass, dm in zip(spaces, masses, measures, strict=True) if dm == fd.dx}
        on_states = [known[V] if V in known and not self._drops else nodal.state_weights(V) for V in parts]
        self.weights = self.join(joined(on_states), joined(masses))

        self.conditions = Dirichlet(problem)
        #: The states with Dirichlet values, which are also their rows of the state equation.
        self.dirichlet = self.conditions.rows
        #: Those whose values are data, and do not follow a control.
        self.fixed = np.setdiff1d(self.dirichlet, self.conditions.driven, assume_unique=True)

    def dirichlet_values(self, x: np.ndarray) -> np.ndarray:
        """With the data as they are now, and the controls of x."""
        return self.conditions.values(self._spread(x) if self.conditions.slopes else x[:0])

    def join(self, on_states: np.ndarray, on_controls: np.ndarray) -> np.ndarray:
        return np.concatenate([on_states, on_controls[joined(self.kept)] if self._drops else on_controls])

    def split(self, x: np.ndarray, state: fd.Function, control: fd.Function | Sequence[fd.Function]) -> None:
        nodal.fill(state, x[self.states])
        nodal.fill(control, self._spread(x))

    def _spread(self, x: np.ndarray) -> np.ndarray:
        return scattered(x[self.controls], joined(self.kept))


def scattered(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Along the last axis, with zeros where `kept` is false. If it never is, the same array."""
    if values.shape[-1] == kept.size:
        return values
    whole = np.zeros((*values.shape[:-1], kept.size))
    whole[..., kept] = values
    return whole
