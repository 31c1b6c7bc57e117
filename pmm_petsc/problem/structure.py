"""Which unknowns of a control problem are its states and controls, and which rows are its equation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.parallel import Layout

#: Some of a rank's entries. A slice where it can be, since that gives views rather than copies.
Entries: TypeAlias = slice | np.ndarray


def entries_of(mask: np.ndarray) -> Entries:
    index = np.flatnonzero(mask)
    if index.size == 0:
        return slice(0, 0)
    return slice(int(index[0]), int(index[-1]) + 1) if index[-1] - index[0] + 1 == index.size else index


@dataclass(frozen=True, eq=False)
class Structure:
    """This rank's part of the description."""

    is_state: np.ndarray
    states: Entries  # these two are among the unknowns
    controls: Entries
    equation: slice  # among the rows of G, in the order of the states
    state_fields: tuple[Entries, ...]  # among the states: each component of a vector is a field
    control_fields: tuple[Entries, ...]  # among the controls
    block_size: int
    prolongations: tuple[PETSc.Mat, ...]

    @classmethod
    def of(cls, data: dict[str, Any]) -> Structure | None:
        """From a Problem's distributed arguments."""
        if (mask := data["states"]) is None:
            return None
        size, rows = data["states_block_size"], slice(0, int(mask.sum()))
        fields = (
            _components(size),
            _components(1 if data["controls"] is None else data["controls_block_size"]),
        )
        return cls(mask, entries_of(mask), entries_of(~mask), rows, *fields, size, data["prolongations"])


def _components(block_size: int) -> tuple[slice, ...]:
    return tuple(slice(component, None, block_size) for component in range(block_size))


def check_structure(data: dict[str, Any], layouts: dict[str, Layout]) -> None:
    """Check a rank's part of the distributed arguments."""
    if data["states"] is None:
        if data["prolongations"] or data["controls"] is not None:
            raise ValueError(f"{'prolongations' if data['prolongations'] else 'controls'} needs states")
        return
    if data["controls"] is not None and np.any(data["controls"] == data["states"]):
        raise ValueError("controls must hold all the unknowns that are not states, and no others")
    if data["weights"] is None:
        raise ValueError("states needs weights")
    if any(layout.size for axis, layout in layouts.items() if axis not in ("x", "A")):
        raise ValueError("states cannot be combined with C or terms")
    if data["A"] is None or np.any(data["b_lower"] != data["b_upper"]):
        raise ValueError("states needs an A whose rows are all equalities")
    count, rows = np.count_nonzero(data["states"]), layouts["A"].local_size
    if count != rows:
        raise ValueError(f"states must match the rows of A, but a rank has {count} states and {rows} rows")
    if data["prolongations"] and (finest := data["prolongations"][-1].getLocalSize()[0]) != count:
        raise ValueError(f"the last of prolongations has {finest} rows on a rank that has {count} states")
