"""A field at many times, of which a Function is made only when it is asked for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.forms.spaces import each


class Trajectory(Sequence[Any]):
    """A sequence of Functions, or of tuples of them for a list of controls. Indexing is collective.

    Each item is a new Function, so changing it leaves the trajectory as it is. A slice is a list.
    """

    def __init__(self, like: Any, arrays: Sequence[np.ndarray], times: np.ndarray, name: str) -> None:
        """`arrays` has a row for each time, for each Function in `like`."""
        self.like, self.arrays, self.name = like, arrays, name
        #: The time of each item.
        self.times = times

    @classmethod
    def of(cls, items: Iterable[Any], like: Any, times: np.ndarray, name: str) -> Trajectory:
        """With copies of the values of the items."""
        arrays = [np.empty((times.size, nodal.values(function).size)) for function in each(like)]
        for number, item in enumerate(items):
            for array, function in zip(arrays, each(item), strict=True):
                array[number] = nodal.values(function)
        return cls(like, arrays, times, name)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[number] for number in chosen]
        several, functions = isinstance(self.like, tuple), []
        for number, (like, array) in enumerate(zip(each(self.like), self.arrays, strict=True)):
            name = f"{self.name}_{number}" if several else self.name
            functions.append(fd.Function(like.function_space(), name=name))
            nodal.fill(functions[-1], array[chosen])
        return tuple(functions) if several else functions[0]

    def __repr__(self) -> str:
        return f"<{self.name} at {len(self)} times, from {self.times[0]:g} to {self.times[-1]:g}>"

    def shifted(self, steps: int) -> Trajectory:
        """Each time gets the item so many steps later, or else the last."""
        chosen = later(len(self), steps)
        return Trajectory(self.like, [array[chosen] for array in self.arrays], self.times, self.name)


def later(count: int, steps: int) -> np.ndarray:
    return np.minimum(np.arange(count) + steps, count - 1)


def stored_rows(array: np.ndarray) -> np.ndarray:
    """An array of a trajectory without the repeats of a steady control, which take no memory."""
    return array[:1] if array.strides[0] == 0 and array.size else array
