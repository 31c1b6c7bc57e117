"""The reduced Hessian of a few controls, from the states S = −K⁻¹B that they cause.

If all time steps share their matrices, the response to an actuator's first pulse gives those to its later
ones by a shift in time. So the whole costs one simulation for each actuator.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.matrix import Block, borrowed, submatrix
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.tiles import Tile, Tiling, tiles_of
from pmm_petsc.control.model import FEW_CONTROLS, ControlModel
from pmm_petsc.control.scaled import ScaledControl

TOLERANCE = 1e-10  # of the solves: a cheap control magnifies their errors
_MOST_RESPONSES = 32  # each is a simulation, and as large as the states
_STATES_PER_RESPONSE = 8  # with fewer, the controls are a field on a tiny mesh


class Pulses(NamedTuple):
    """For each control of all ranks: the one whose response it repeats, and how many steps later."""

    first: np.ndarray
    delay: np.ndarray

    @classmethod
    def find(cls, model: ControlModel) -> Pulses | None:
        """None if the controls are not few."""
        states, count = model.B.mat.getSize()
        if count > FEW_CONTROLS:
            return None
        own = np.arange(*model.B.mat.getOwnershipRangeColumn())
        first, delay, steps = own.copy(), np.zeros(own.size, dtype=int), model.structure.steps or 1
        if steps > 1 and not model.facts.has_cross_terms and _is_time_invariant(tiles_of(model.K.mat)):
            B = tiles_of(model.B.mat)
            for span, (column, later) in zip(B.columns, _first_columns(B), strict=True):
                first[span], delay[span] = own[B.columns[column]], later
        pulses = cls(*(np.concatenate(model.comm.allgather(part)) for part in (first, delay)))
        most = min(_MOST_RESPONSES, states / steps / _STATES_PER_RESPONSE)
        return pulses if np.unique(pulses.first).size <= most else None


def _columns(tiling: Tiling) -> list[list[Tile]]:
    columns = [list[Tile]() for _ in tiling.columns]
    for tile in tiling.tiles:
        columns[tile.column].append(tile)
    return columns


def _repeats(column: list[Tile], first: list[Tile], delay: int, steps: int) -> bool:
    """Whether a column of tiles is the first, so many steps later."""
    moved = [tile for tile in first if tile.row + delay < steps]
    return len(moved) == len(column) and all(
        a.row + delay == b.row and a.mat == b.mat and math.isclose(a.factor, b.factor, rel_tol=TOLERANCE)
        for a, b in zip(moved, column, strict=True)
    )


def _is_time_invariant(K: Tiling) -> bool:
    columns = _columns(K)
    return all(_repeats(column, columns[0], delay, len(columns)) for delay, column in enumerate(columns))


def _first_columns(B: Tiling) -> list[tuple[int, int]]:
    """For each column of tiles, the one that it repeats, and the delay."""
    columns, found, firsts = _columns(B), [], list[int]()
    for number, column in enumerate(columns):
        delays = ((first, column[0].row - columns[first][0].row) for first in firsts if column)
        repeated = ((i, delay) for i, delay in delays if delay > 0)
        found.append(
            next((p for p in repeated if _repeats(column, columns[p[0]], p[1], len(B.rows))), (number, 0))
        )
        firsts += [number] * bool(column and found[-1][0] == number)
    return found


class Condensation:
    """The problem's matrices on the controls alone, in scaled units. Every rank has them whole."""

    def __init__(self, problem: ScaledControl, pulses: Pulses) -> None:
        self._problem, model, comm = problem, problem.model, problem.comm
        #: This rank's controls among all.
        self.own = slice(*model.B.mat.getOwnershipRangeColumn())
        self._scale = scale = np.concatenate(comm.allgather(problem.scale[problem.controls]))
        firsts, self._source = np.unique(pulses.first, return_inverse=True)
        self._delay, self._steps = pulses.delay, pulses.delay.any() and model.structure.steps or 1
        self._responses = np.zeros((firsts.size, model.size))
        for control, response in zip(firsts, self._responses, strict=True):
            pulse = np.equal(control, np.arange(scale.size)[self.own]) / scale[control]
            problem.improve(-problem.source(pulse), response, TOLERANCE, adjoint=False)
            response *= problem.scale[problem.states]

        hessian = self._on_states()
        hessian[self.own] += local_csr(model.C.mat).toarray()
        if model.facts.has_cross_terms:
            with Block(submatrix(model.Q, ~model.is_state, model.is_state)) as cross:
                hessian[self.own] += 2 * np.column_stack([cross.times(y) for y in self._responses])
        hessian = comm.allreduce(hessian)
        self.hessian = np.outer(scale, scale) * (hessian + hessian.T) / 2
        #: The derivatives of the rows beside the equation.
        self.slopes = np.concatenate(comm.allgather(self._on_rows()))
        del self._responses

    def _on_states(self) -> np.ndarray:
        """This rank's part of S'HS."""
        H, steps = self._problem.model.H, self._steps
        states = self._responses.reshape(len(self._responses) * steps, H.shape[0] // steps)
        if steps == 1:
            return states @ np.column_stack([H.times(y) for y in states])
        hessian, uses = np.zeros((self._scale.size,) * 2), dict[int, list[Tile]]()
        for tile in tiles_of(H.mat).tiles if self._problem.model.Q is not None else ():
            uses.setdefault(tile.mat.handle, []).append(tile)
        for alike in uses.values():
            with borrowed(alike[0].mat) as block:
                gram = states @ np.column_stack([block.times(y) for y in states])
            for tile in alike:
                (rows, left), (columns, right) = self._begun(tile.row), self._begun(tile.column)
                hessian[np.ix_(rows, columns)] += tile.factor * gram[np.ix_(left, right)]
        return hessian

    def _begun(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The controls that act by this step, and which state of which response each has caused."""
        begun = np.flatnonzero(self._delay <= step)
        return begun, self._source[begun] * self._steps + step - self._delay[begun]

    def _on_rows(self) -> np.ndarray:
        problem, model = self._problem, self._problem.model
        slopes, x = np.empty((self._scale.size, problem.m - model.size)), np.empty(problem.n)
        if not problem.further_rows:
            return slopes.T
        further, numbers = np.arange(problem.m) >= model.size, np.arange(self._scale.size)[self.own]
        with Block(submatrix(problem.form.G, further, np.ones(problem.n, dtype=bool))) as rows:
            for control, slope in enumerate(slopes):
                idle = self._delay[control] * model.size // self._steps
                x[problem.states] = np.pad(self._responses[self._source[control]], (idle, 0))[: model.size]
                x[problem.controls] = numbers == control
                rows.times(x, slope)
        return slopes.T * np.outer(problem.scale[problem.further], self._scale)
