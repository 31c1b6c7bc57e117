"""Scenarios as stages. In time, each has a stage for each step."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from pde_models.assembly.stage import Stage
from pde_models.forms.keys import check_value, is_listed, is_written, key_name
from pde_models.forms.parts import data_in
from pde_models.problem import ControlProblem, Kind
from pde_models.stages.members import require_alike
from pde_models.stages.schedule import Schedule, Stages, blamed, interpolations, kept, set_value
from pde_models.transient import TransientControlProblem


class ScenarioStages(Stages):
    """Those of this member. All members have equally many, so some repeat a scenario, with no cost."""

    is_single = False

    def __init__(self, problem: ControlProblem, one: Stages) -> None:
        assert problem.scenarios is not None
        self._problem, self._scenarios, self._one, members = problem, problem.scenarios, one, one.members
        self.members, self.problem, self.order, self.times = members, one.problem, one.order, one.times
        self.lengths, self.is_periodic, self._keys = (
            one.lengths,
            one.is_periodic,
            list(self._scenarios.values),
        )
        self.count = self._scenarios.count
        places = members.number + members.size * np.arange(-(-self.count // members.size))
        self.numbers, self.is_own = places % self.count, places < self.count
        self.share = 1 / (places.size * members.size)
        self.chances = self.priorities = self.of_member(self._scenarios.chances)
        self.initials = [copy.copy(initial) for initial in one.initials * places.size]
        for initial in self.initials:
            initial.matrix = PETSc.Mat()
        self._varying = list(self._keys)
        for key, values in getattr(problem, "series", {}).items():
            self._varying += [key] * problem.holds(values, self._varying)
        self._interpolations = interpolations(self._scenarios.values, "scenarios")
        self._held: list[list[np.ndarray]] = []
        self._present: int | None = None

    def move_to(self, stage: int) -> None:
        scenario, step = divmod(stage, self.steps)
        if not self._held:  # the first scenario decides on all members what kind of terms J has
            self._set(0)
        elif scenario != self._present:
            for part, values in zip(self._parts(), self._held[scenario], strict=True):
                part.data_wo[...] = values
            self._present = scenario
        self._one.move_to(step)

    def read_data(self, stage: Stage) -> None:
        """Keep each scenario's values for this solve on this mesh, so the user may draw random numbers."""
        self._scenarios.checked_count()  # the user may have changed a list
        self._held, self._present, constants = [], None, []
        for scenario, number in enumerate(self.numbers.tolist()):
            self._set(number)
            self._held.append([part.data_ro.copy() for part in self._parts()])
            constants += [key.dat.data_ro.copy() for key in self._keys if isinstance(key, fd.Constant)]
            self._one.initials = self.initials[scenario : scenario + 1]
            with blamed(self._problem, f"in scenario {number}", "scenarios", self._keys):
                self._one.read_data(stage)
        require_alike(self.members.comm, constants)

    @contextmanager
    def restored(self) -> Iterator[None]:
        self._present = None
        with self._one.restored(), kept(self._keys):
            yield

    @contextmanager
    def naming(self, stage: int) -> Iterator[None]:
        scenario, step = divmod(stage, self.steps)
        place = f"in scenario {self.numbers[scenario]}"
        with blamed(self._problem, place, "scenarios", self._keys), self._one.naming(step):
            yield

    def check(self, stage: Stage) -> None:
        self._one.check(stage)
        forms = stage.forms
        operator = [row[part] for row in forms.jacobian for part in forms.groups[0]]
        varies = self.varies(operator) or not forms.is_linear_quadratic
        own = self._one.operator_bytes(stage) * (len(self.numbers) if varies else 1)
        self._problem.require_memory(own * self.members.size)
        for term in stage.rows.terms if self._scenarios.is_averse else ():
            if not self.is_common(term.inputs, stage):
                raise ValueError(
                    f"{term.name} has a kink and differs between scenarios, which only the mean can weigh: "
                    "take alpha=1, or a smooth term"
                )

    def moves(self, value: Any) -> bool:
        return self._one.moves(value)

    def varies(self, value: Any) -> bool:
        return self._problem.holds(value, self._varying)

    def is_common(self, value: Any, stage: Stage) -> bool:
        forms, pairs = stage.forms, zip(stage.forms.controls, self.problem.roles, strict=True)
        earlier = getattr(self._problem, "earlier_controls", ())
        starts_alike = not any(self.varies(u) for u in earlier if u is not None)
        common = {id(u) for u, role in pairs if role.kind != Kind.STATE and (starts_alike or not role.lag)}
        others = set(map(id, forms.variables)) - common
        return others.isdisjoint(map(id, data_in(value))) and not self.varies(value)

    def is_terminal(self, value: Any) -> bool:
        return self._one.is_terminal(value)

    def final_series(self) -> list[tuple[Any, Any]]:
        return self._one.final_series()

    def _parts(self) -> list[Any]:
        return [part for key in self._keys for part in key.dat]

    def _set(self, number: int) -> None:
        problem = self._problem
        for key, values in self._scenarios.values.items():
            value = values if is_written(values) else values[number] if is_listed(values) else values(number)
            with blamed(problem, f"in scenario {number}", "scenarios", []):
                check_value("scenarios", self._keys, key, value, problem.unknowns.values())
                if is_written(value) and self.moves(value):
                    name = key_name("scenarios", key)
                    raise ValueError(f"{name} changes in time: write that in series, in terms of this key")
                self._interpolations.get(key, partial(set_value, key, value, "scenarios"))()


def stages_of(problem: ControlProblem) -> Stages:
    one = Schedule(problem) if isinstance(problem, TransientControlProblem) else Stages(problem)
    return one if problem.scenarios is None else ScenarioStages(problem, one)
