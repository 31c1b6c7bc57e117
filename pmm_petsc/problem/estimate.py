"""A point in the user's units, from which a solve can start."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pmm_petsc.problem.inputs import local_part
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Result, Start


class Estimate(NamedTuple):
    """A rank's entries in the user's units. y covers all rows of G, and enters the gradient as +G'y."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray

    @classmethod
    def read(cls, form: StandardForm, start: Any) -> Estimate:
        """From a Result, a Start or an x."""

        def part(name: str, value: Any, size: int) -> np.ndarray:
            return np.zeros(size) if value is None else local_part(f"start ({name})", value, size, form.comm)

        given = start if isinstance(start, Result | Start) else Start(start)
        y = np.zeros(form.rows.kink.size)
        multipliers = [given.y, given.y_hinge, *given.y_terms]
        for block, multiplier in zip(form.blocks, multipliers, strict=False):
            y[block] = part("y", multiplier, block.stop - block.start)
        y[form.blocks[0]] *= -1
        return cls(part("x", given.x, form.c.size), y, part("z", given.z, form.c.size))
