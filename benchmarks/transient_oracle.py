"""A random problem in time as one program in the controls of all steps, with no code of the solver.

Firedrake assembles each step in plain units, in one matrix for the state, the previous state and the
controls. The states are eliminated by dense least squares, and `system_oracle.Answer` calls Clarabel.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la

from benchmarks.system_cases import make_mesh, make_space, make_terms, smooth_objective
from benchmarks.system_oracle import Affine, Model, boundary_rows, dense, tied_space
from benchmarks.transient_cases import FAMILIES, Case, Step, bounded_integral, first_state, moving_target


class AllSteps(Model):
    """The unknowns are those of each control in turn, step by step unless it is steady."""

    def __init__(self, case: Case):
        family, mesh = FAMILIES[case.family], make_mesh(case)
        parts, lengths = len(family.states), np.diff(case.times)
        Z, tie, field = tied_space(mesh, [*family.states * 2, *(name for name, _ in family.controls)])
        z, time, tau = fd.Function(Z), fd.Constant(0.0), fd.Constant(1.0)
        fields = fd.split(z)
        t = make_terms(case, mesh, 1.0, fields[:parts], fd.TestFunctions(Z)[:parts], fields[2 * parts :])
        target = fd.interpolate(moving_target(case, t, 1.0, time), t.target.function_space())

        def linear(form: Any) -> Callable[[], Affine]:
            slope = fd.derivative(form, z)
            return lambda: Affine(tie.T @ dense(slope) @ tie, tie.T @ dense(form))

        misfit, cost = smooth_objective(t, family.controls)
        equation = linear(
            family.equation(Step(t, fields[parts : 2 * parts], time, tau, fd.Constant(case.theta)))
        )
        gradient = fd.derivative(misfit, z)
        curvature, mass = linear(gradient)().matrix, linear(fd.derivative(cost, z))().matrix
        states, previous = (
            np.flatnonzero(field < parts),
            np.flatnonzero((field >= parts) & (field < 2 * parts)),
        )
        acts, spaces = mass.diagonal() > 1e-12, [make_space(mesh, name) for name in family.states]
        places = self._number(field - 2 * parts, acts, lengths.size, family.steady)

        size, first = self.owner.size, spaces[0].dim()
        self.H, self.M = np.zeros((2, size, size))
        self.g, self.lumped, self.constant = np.zeros(size), np.zeros(size), 0.0
        # The fields of one step as an affine map of all unknowns. The last column is its offset.
        step = np.zeros((field.size, size + 1))
        step[:first, -1] = fd.Function(spaces[0]).interpolate(first_state(case, t)).dat.data_ro.ravel()
        if family.initial:
            step[np.arange(first), places[0]] = 1
        rows, bounded = np.zeros((0, field.size)), []
        if family.bounded == "state":
            rows = np.eye(first, field.size)
        elif family.bounded:
            rows = dense(fd.derivative(bounded_integral(family, t), z))[None] @ tie
        fixed = [
            np.argmax(field == part) + boundary_rows(spaces[part], side)
            for part in range(family.clamped_parts)
            for side in family.clamped
        ]
        driven = boundary_rows(spaces[0], family.driven) if family.driven else np.zeros(0, int)
        fixed_rows, once = np.concatenate([*fixed, driven]), np.isin(field[acts] - 2 * parts, family.steady)

        for end, length, place in zip(case.times[1:], lengths, places, strict=True):
            time.assign(end)
            tau.assign(length)
            fd.assemble(target, tensor=t.target)
            K, f = equation()
            K[fixed_rows], f[fixed_rows], K[fixed_rows, fixed_rows] = 0, 0, 1
            K[driven, 2 * states.size + driven] = -1
            before = step[states]
            step[:] = 0
            step[previous], step[acts, place] = before, 1
            load = -K[states] @ step
            load[:, -1] -= f[states]
            step[states] = la.lstsq(K[np.ix_(states, states)], load, cond=1e-12)[0]

            weight = family.running * length + family.terminal * (end == case.times[-1])
            A, b, slope = step[:, :-1], step[:, -1], tie.T @ dense(gradient)
            self.H += weight * A.T @ curvature @ A
            self.g += weight * A.T @ (curvature @ b + slope)
            self.constant += weight * (fd.assemble(misfit) + b @ (curvature @ b / 2 + slope))
            self.M[np.ix_(place, place)] += length * mass[np.ix_(acts, acts)]
            self.lumped[place] += np.where(once, 1 / lengths.size, length) * mass[acts].sum(axis=1)
            bounded.append(rows @ step)
        self.H += case.l2 * self.M
        quantity = np.vstack(bounded)
        self.quantity = Affine(quantity[:, :-1], quantity[:, -1])

    def _number(
        self, control: np.ndarray, acts: np.ndarray, steps: int, steady: tuple[int, ...]
    ) -> np.ndarray:
        """Set `acts` and `owner`. Return the numbers of the unknowns that act in each step."""
        masks, places, size = [], [], 0
        for number in range(control.max() + 1):
            own, copies = acts[control == number], 1 if number in steady else steps
            numbers = size + np.arange(copies * own.sum()).reshape(copies, -1)
            masks.append(np.tile(own, copies))
            places.append(np.broadcast_to(numbers, (steps, own.sum())))
            size += numbers.size
        self.acts = np.concatenate(masks)
        self.owner = np.repeat(np.arange(len(masks)), [mask.sum() for mask in masks])
        return np.hstack(places)
