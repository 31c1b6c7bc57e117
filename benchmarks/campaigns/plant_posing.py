"""A `Plant` as the solver gets it, on all ranks together."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, ds, dx, grad, inner

from benchmarks.campaigns.cases import LEFT, PATCH, RIGHT, Nodes, Units
from benchmarks.campaigns.plant_model import scheme_of
from benchmarks.campaigns.plant_oracle import Band, Numbers
from benchmarks.campaigns.plants import Limit, Plant
from pde_models import Constraint, ControlProblem, TransientControlProblem

MEASURES = {"all": None, "patch": dx(PATCH), "side": ds(RIGHT)}


def make_mesh(case: Plant, length: float) -> fd.MeshGeometry:
    levels = case.hierarchy * (1 + (case.cells >= 8))
    shape = [case.cells // 2**levels] * case.dimension + [length] * case.dimension
    mesh = (fd.BoxMesh if case.dimension == 3 else fd.RectangleMesh)(*shape)
    if any(limit.where == "patch" for limit in case.limits):
        patch = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        patch.dat.data_wo[:] = case.in_patch(Nodes(patch.function_space(), np.array(length), case.cells).x)
        mesh = fd.RelabeledMesh(mesh, [patch], [PATCH])
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


def corners(case: Plant) -> np.ndarray:
    """Of all cells, by cell, corner and coordinate. They are all that the oracle learns from Firedrake."""
    x = make_mesh(case, 1.0).coordinates
    own = x.dat.data_ro_with_halos[x.cell_node_map().values]
    return np.rint(np.concatenate(x.comm.allgather(own)) * case.cells) / case.cells


def scaled(band: Band, unit: float, offset: float = 0.0) -> tuple[float | None, ...]:
    return tuple(None if side is None else unit * (offset + side) for side in band)


class Posed:
    def __init__(self, case: Plant, units: Units, numbers: Numbers) -> None:
        self.case, self.units, self.mesh = case, units, make_mesh(case, units.length)
        self.V, self.volume = fd.FunctionSpace(self.mesh, "CG", 1), units.length**case.dimension
        self.y, self.nodes = fd.Function(self.V), self._nodes(self.V)
        self.tau = Constant(units.time)
        self.plain_tau = self.tau / Constant(units.time)
        self._make_controls()
        self.plain_u, self.plain_old = (
            [u / Constant(unit) for u, unit in zip(own, units.control, strict=False)]
            for own in (self.controls, self.old)
        )
        self.rates = [(u - old) / self.plain_tau for u, old in zip(self.plain_u, self.plain_old, strict=True)]

        targets = [self._state(values) for values in case.targets(self.nodes.x)]
        target = targets[0].copy(deepcopy=True)
        self.earlier = [self._state(case.earlier_state(lag, self.nodes.x)) for lag in (1, 2)]
        del self.earlier[len(scheme_of(case)[1]) - 1 :]
        self.F, self.J = self._equation(), self._objective(target, numbers)
        self.bcs = [] if case.insulated else fd.DirichletBC(self.V, units.offset * units.state[0], LEFT)

        weights = units.J / self.extent / np.array(units.control[: len(self.controls)])
        self.keywords: dict[str, Any] = {
            "l1": list(numbers.l1 * weights / units.time),
            "group_l1": list(case.has("groups") * numbers.group * weights / units.time**0.5),
            "control_bounds": [scaled(numbers.bounds, unit) for unit in units.control[: len(weights)]],
            "constraints": [
                constraint
                for limit, band in zip(case.limits, numbers.bands, strict=True)
                for constraint in self._constraints(limit, band)
            ],
        }
        self.further = [self._further(numbers)] if case.has("peak", "slack") else []
        if case.times:
            self.keywords |= {"times": units.time * (units.time_offset + np.array(case.times))}
            self.keywords |= {"time_step": self.tau, "series": {target: targets}, "previous": self.earlier}
            self.keywords["steady"] = self.further if case.has("peak") else []
            self.keywords["initial"] = "periodic" if case.has("periodic") else None
        if case.has("delay", "moves", "switches", "ramp"):
            self.keywords["previous_control"] = self.old

    def problem(self) -> ControlProblem:
        kind = TransientControlProblem if self.case.times else ControlProblem
        return kind(self.F, self.J, self.y, self.controls + self.further, self.bcs, **self.keywords)

    def plain_values(self, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """The state and the control, step by step."""
        in_time, units = bool(self.case.times), self.units
        states, controls = (result.states[1:], result.controls) if in_time else ([self.y], [self.controls])
        if self.case.control == "loads":
            u = [
                [float(own) / unit for own, unit in zip(step, units.control, strict=True)]
                for step in controls
            ]
        else:
            nodes = self._nodes(self.controls[0].function_space())
            u = [nodes.gather(step[0]) / units.control[0] for step in controls]
        return np.ravel([*map(self.nodes.gather, states)]) / units.state[0] - units.offset, np.ravel(u)

    def _nodes(self, V: Any) -> Nodes:
        return Nodes(V, np.array(self.units.length), self.case.cells)

    def _state(self, plain: np.ndarray) -> fd.Function:
        state = fd.Function(self.V)
        state.dat.data_wo[:] = self.units.state[0] * (plain + self.units.offset)
        return state

    def _plain(self, state: fd.Function) -> Any:
        return state / Constant(self.units.state[0]) - Constant(self.units.offset)

    def _at_points(self, points: np.ndarray) -> Any:
        return fd.FunctionSpace(fd.VertexOnlyMesh(self.mesh, self.units.length * points), "DG", 0)

    def _make_controls(self) -> None:
        """With those of the step before, their measure, and its unit."""
        kind, self.measure, self.extent = self.case.control, dx(self.mesh), self.volume
        if kind == "points":
            U = self._at_points(self.case.points())
            self.measure, self.extent = dx(U.mesh()), 1.0
        elif kind == "vector":
            U = fd.VectorFunctionSpace(self.mesh, "CG", 1, dim=2)
        else:
            U = fd.FunctionSpace(
                self.mesh, *{"field": ("CG", 1), "cells": ("DG", 0), "loads": ("R", 0)}[kind]
            )
        units = self.units.control[: len(self.case.points()) if kind == "loads" else 1]
        self.controls, self.old = ([fd.Function(U) for _ in units] for _ in range(2))
        for old, unit in zip(self.old, units, strict=True):
            old.assign(unit * self.case.coefficients["earlier_control"])

    def _equation(self) -> Any:
        case, v, unit = self.case, fd.TestFunction(self.V), self.units.of_equations()[0]
        order, *weights = scheme_of(case)
        states = [self._plain(state) for state in (self.y, *self.earlier)]
        change, mean = (sum(w * y for w, y in zip(own, states, strict=True)) for own in weights)
        nu, reaction, source = (case.coefficients[name] for name in ("coefficient", "reaction", "source"))
        local = change / self.plain_tau**order + Constant(reaction) * mean - Constant(source)
        density = Constant(unit / self.volume)
        F = density * (local * v + Constant(nu * self.units.length**2) * inner(grad(mean), grad(v))) * dx

        u = (self.plain_u[0] + self.plain_old[0]) / 2 if case.has("delay") else self.plain_u[0]
        if case.control == "points":
            return (
                F - Constant(unit) * u * fd.interpolate(v, self.controls[0].function_space()) * self.measure
            )
        if case.control == "loads":
            for load, point, own in zip(self.controls, case.points(), self.units.control, strict=True):
                weight = fd.assemble(
                    Constant(unit / own) * fd.TestFunction(self._at_points(point[None])) * dx
                )
                F -= load * fd.assemble(fd.interpolate(v, weight))
            return F
        if case.control == "vector":
            factor = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
            factor.dat.data_wo[:] = 3 * self._nodes(factor.function_space()).x[1] - 1
            u = u[0] + factor * u[1]
        return F - density * u * v * dx

    def _objective(self, target: fd.Function, numbers: Numbers) -> Any:
        case, unit = self.case, self.units.J / self.units.time
        J = Constant(unit / self.volume / self.units.state[0] ** 2) * (self.y - target) ** 2 / 2 * dx
        unit /= self.extent
        for u, plain, rate in zip(self.controls, self.plain_u, self.rates, strict=True):
            J += Constant(unit * case.l2) * plain**2 / 2 * self.measure
            if case.has("moves"):
                J += Constant(unit * case.l2 * case.coefficients["moves"]) * rate**2 / 2 * self.measure
            if case.has("switches"):
                J += Constant(unit * numbers.switches) * abs(rate) * self.measure
            if case.has("norm"):
                J += Constant(unit * numbers.group / self.units.control[0]) * fd.sqrt(inner(u, u)) * dx
        return J

    def _constraints(self, limit: Limit, band: Band) -> list[Constraint]:
        units, place = self.units, {"when": limit.when, "measure": MEASURES[limit.where]}
        unit, y, u = Constant(units.quantity), self._plain(self.y), self.plain_u[0]
        duration = units.time if limit.when == "total" else 1.0
        # The unknowns themselves, so that these are plain bounds where they can be.
        if limit.quantity == "y":
            return [Constraint(self.y, *scaled(band, duration * units.state[0], units.offset), **place)]
        if limit.quantity == "u":
            return [Constraint(self.controls[0], *scaled(band, duration * units.control[0]), **place)]
        if limit.quantity == "rate":
            quantities = [unit * rate for rate in self.rates]
        elif limit.quantity == "y + u":
            quantities = [unit * (y + Constant(self.case.l2**0.5) * u)]
        elif limit.quantity == "integral of y":
            quantities = [unit / Constant(self.volume) * y * dx]
        else:
            quantities = [unit / Constant(self.extent) * u * self.measure]
        return [Constraint(e, *scaled(band, duration * units.quantity), **place) for e in quantities]

    def _further(self, numbers: Numbers) -> fd.Function:
        """Add the peak or the slack, in a unit of its own."""
        units, is_peak = self.units, self.case.has("peak")
        further = fd.Function(fd.FunctionSpace(self.mesh, "R", 0) if is_peak else self.V)
        plain, unit = further / Constant(units.control[1]), units.J / units.time / self.volume
        self.J += (Constant(unit * numbers.linear) + Constant(unit * numbers.square / 2) * plain) * plain * dx
        below = self.plain_u[0] if is_peak else self._plain(self.y) - Constant(numbers.cap)
        given = {"l1": 0.0, "group_l1": 0.0, "control_bounds": (None if is_peak else 0.0, None)}
        given["constraints"] = Constraint(Constant(units.quantity) * (below - plain), upper=0.0)
        for name, value in given.items():
            self.keywords[name].append(value)
        return further
