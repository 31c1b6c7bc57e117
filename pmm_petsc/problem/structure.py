"""Which unknowns of a control problem are its states and controls, and which rows are its equation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.parallel import Layout
from pmm_petsc.backend.tiles import lengths, tiles_of

#: Some of a rank's entries. A slice where it can be, since that gives views rather than copies.
Entries: TypeAlias = slice | np.ndarray
#: Makes a new KSP for the state operator or, if its second argument is true, for the transpose.
StateSolverFactory: TypeAlias = Callable[[PETSc.Mat, bool], PETSc.KSP]


_SHORT_LAG = 2  # of a scheme, which a very short cycle may show in no other place


class Part(NamedTuple):
    """The unknowns of one function space, such as a velocity. Each of its components is a field."""

    mask: np.ndarray
    block_size: int
    prolongations: tuple[PETSc.Mat, ...] = ()


def entries_of(mask: np.ndarray) -> Entries:
    first, count = int(mask.argmax()) if mask.size else 0, np.count_nonzero(mask)
    return slice(first, first + count) if mask[first : first + count].all() else np.flatnonzero(mask)


def components(block_size: int) -> tuple[slice, ...]:
    return tuple(slice(component, None, block_size) for component in range(block_size))


def fields_of(parts: Sequence[Part]) -> tuple[Entries, ...]:
    fields: list[Entries] = []
    for mask, size, _ in parts:
        entries = entries_of(mask)
        for first in range(size):
            if isinstance(entries, slice):
                fields.append(slice(entries.start + first, entries.stop, size))
            else:
                fields.append(entries[first::size])
    return tuple(fields)


def union(parts: tuple[Part, ...]) -> np.ndarray:
    return np.logical_or.reduce([part.mask for part in parts])


@dataclass(frozen=True, eq=False)
class Structure:
    """This rank's part of the description."""

    is_state: np.ndarray
    states: Entries  # these two are among the unknowns
    controls: Entries
    equation: slice  # among the rows of G, in the order of the states; the other rows follow
    parts: tuple[Part, ...]  # these two are among the states
    state_fields: tuple[Entries, ...]
    control_fields: tuple[Entries, ...]  # among the controls
    state_solver: StateSolverFactory | None
    steps: int | None  # in time, each with an equal share of the states

    @classmethod
    def of(cls, data: dict[str, Any]) -> Structure | None:
        """From a Problem's distributed arguments."""
        if data["states"] is None:
            return None
        mask = union(data["states"])
        levels = data["prolongations"] or [()] * len(data["states"])
        parts = tuple(
            Part(own[mask], size, nested)
            for (own, size, _), nested in zip(data["states"], levels, strict=True)
        )
        controls = tuple(
            part._replace(mask=part.mask[~mask]) for part in data["controls"] or [Part(~mask, 1)]
        )
        places = entries_of(mask), entries_of(~mask), slice(0, np.count_nonzero(mask))
        return cls(
            mask, *places, parts, fields_of(parts), fields_of(controls), data["state_solver"], data["steps"]
        )


def check_structure(data: dict[str, Any], layouts: dict[str, Layout]) -> None:
    """Check a rank's part of the distributed arguments."""
    if data["states"] is None:
        for name in ("prolongations", "controls", "state_solver", "steps"):
            if data[name] or data[name] == 0:
                raise ValueError(f"{name} needs states")
        return
    count = sum(part.mask.astype(np.int8) for part in (*data["states"], *(data["controls"] or ())))
    if np.any(count > 1) or (data["controls"] and not np.all(count)):
        raise ValueError("states and controls must hold each unknown once")
    if data["groups"] is not None and np.any((data["groups"] >= 0) & union(data["states"])):
        raise ValueError("a state cannot be in a group: give it -1 in groups")
    if data["weights"] is None:
        raise ValueError("states needs weights")
    if data["state_solver"] is not None and not callable(data["state_solver"]):
        raise ValueError("state_solver must be a function that returns a KSP")
    states, rows = np.count_nonzero(union(data["states"])), layouts["A"].local_size
    if states > rows:
        raise ValueError(f"states must match the rows of A, but a rank has {states} states and {rows} rows")
    sides = [data["b_lower"], data["b_upper"]]
    if any(side is None for side in sides) or np.any(np.broadcast_to(sides[0] != sides[1], rows)[:states]):
        raise ValueError("states needs an A whose first rows, one for each state, are equalities")
    if data["prolongations"] and len(data["prolongations"]) != len(data["states"]):
        raise ValueError("prolongations must have a list of matrices for each index set of states")
    if data["steps"] is not None:
        _check_steps(data)
    for part, levels in zip(data["states"], data["prolongations"], strict=False):
        own = np.count_nonzero(part.mask) // (data["steps"] or 1)
        if levels and (finest := levels[-1].getLocalSize()[0]) != own:
            raise ValueError(f"the last of prolongations has {finest} rows on a rank that has {own} states")


def _check_steps(data: dict[str, Any]) -> None:
    steps, A = data["steps"], data["A"] and tiles_of(data["A"])
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a whole number, 1 or more, not {steps!r}")
    if not A or min(len(A.rows), len(A.columns)) < steps:
        raise ValueError(f"A must have a row and a column of blocks for each of the {steps} steps")
    others = [tiles_of(m) for m in (data["Q"], data["C"], *(term.matrix for term in data["terms"])) if m]
    if any(other.columns != A.columns for other in others) or (data["Q"] and others[0].rows != A.columns):
        raise ValueError("with steps, all matrices must have the same columns of blocks, and Q such rows too")
    size, end = A.columns[0].stop, A.columns[steps - 1].stop
    alike = set(lengths(A.columns[:steps] + A.rows[:steps])) == {size}
    if not (alike and np.array_equal(np.flatnonzero(union(data["states"])), np.arange(end))):
        raise ValueError("with steps, the states must be the first columns of blocks, all of one size")
    if any((part.mask[:end].reshape(steps, size) != part.mask[:size]).any() for part in data["states"]):
        raise ValueError("each index set of states must have the same places in every step")
    if not all(A.at(k, k) for k in range(steps)):
        raise ValueError("the equation of each step must hold its own state")
    # In a cycle, the steps before the first are the last.
    lag = max([1, *(i - j for i, j, *_ in A.tiles if i < steps)])
    joined = {i for i, j, *_ in A.tiles if j < i < steps}  # a step that is not begins a new scenario
    period = next(k for k in range(1, steps + 1) if k not in joined)
    if any(i < j < steps and not 0 < i + period - j <= max(lag, _SHORT_LAG) for i, j, *_ in A.tiles):
        raise ValueError(
            "the equation of each step must hold its own state, and no later one but to close a cycle"
        )
