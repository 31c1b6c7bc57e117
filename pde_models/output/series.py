"""Taking a trajectory apart, and finding its item at a time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI

from pde_models.assembly import nodal
from pde_models.forms.spaces import each, pieces
from pde_models.stages.trajectory import Trajectory


def members(trajectory: Trajectory) -> list[Trajectory]:
    """One for each control of a list, or else the trajectory itself. They share its values."""
    if not isinstance(trajectory.like, tuple):
        return [trajectory]
    return [
        Trajectory(like, [array], trajectory.times, f"{trajectory.name}_{number}")
        for number, (like, array) in enumerate(zip(trajectory.like, trajectory.arrays, strict=True))
    ]


def parts(trajectory: Trajectory) -> list[Trajectory]:
    """The members, with each mixed one replaced by its parts."""
    found = []
    for member in members(trajectory):
        likes = pieces(member.like)
        ends = np.cumsum([nodal.local_size(like.function_space()) for like in likes])
        for like, array in zip(likes, np.split(member.arrays[0], ends[:-1], axis=1), strict=True):
            found.append(Trajectory(like, [array], member.times, member.name))
    return found


def is_steady(trajectory: Trajectory) -> bool:
    """Whether there are several items, all the same. Collective."""
    same = all(np.array_equal(row, array[0]) for array in trajectory.arrays for row in array[1:])
    return each(trajectory.like)[0].comm.allreduce(same, MPI.LAND) and len(trajectory) > 1


def real_values(member: Trajectory) -> np.ndarray:
    """Those of a Real Function on every rank, indexed by time and then by component."""
    return member.like.comm.bcast(member.arrays[0]).reshape(len(member), *member.like.ufl_shape)


def all_times(trajectories: Iterable[Trajectory]) -> np.ndarray:
    return np.unique(np.concatenate([trajectory.times for trajectory in trajectories]))


def at_time(field: Any, time: float) -> Any:
    """The item of the step that `time` lies in or ends, or of the nearest step. A Function is its own."""
    if not isinstance(field, Trajectory):
        return field
    return field[min(int(np.searchsorted(field.times, time)), len(field) - 1)]
