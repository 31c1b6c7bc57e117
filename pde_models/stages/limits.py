"""The constraints that are plain bounds, over all stages."""

import firedrake as fd
import numpy as np

from pde_models.assembly.fields import scattered
from pde_models.assembly.limits import Limit
from pde_models.stages.fields import Fields
from pde_models.stages.schedule import Stages
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.backend.reductions import anywhere


class RepeatedLimit:
    """Its arrays have a row for each stage at which it holds."""

    def __init__(self, limit: Limit, stages: Stages, fields: Fields) -> None:
        self.limit, self._times, self._members = limit, stages.ends, stages.members
        weights = np.tile(stages.share * stages.weights_for(limit.constraint.when), stages.numbers.size)
        self.rows = {stage: row for row, stage in enumerate(np.flatnonzero(weights).tolist())}
        self._weights = weights[list(self.rows), None]
        self.entries = np.array([fields.in_whole(limit.entries, stage) for stage in self.rows])
        self._is_on_controls = anywhere(fields.comm, (self.entries >= fields.states.stop).any())
        self.bounds = np.empty((2, *self.entries.shape))

    def add_stage(self, stage: int) -> None:
        if stage in self.rows:
            self.bounds[:, self.rows[stage]] = self.limit.bounds

    def tighten(self, lower: np.ndarray, upper: np.ndarray) -> None:
        np.maximum.at(lower, self.entries, self.bounds[0])
        np.minimum.at(upper, self.entries, self.bounds[1])

    def claim(self, marks: np.ndarray, bound: np.ndarray, side: int) -> np.ndarray:
        """Take out of `marks` the entries at which this is the bound in force, and return those."""
        own = np.where(
            self.bounds[side] == bound[self.entries], marks[self.entries], np.zeros((), marks.dtype)
        )
        marks[self.entries[own != 0]] = 0
        return own

    def multiplier(self, values: np.ndarray) -> Trajectory:
        """As a density, from those of its entries."""
        limit, weights = self.limit, self._weights
        if self._is_on_controls:  # all the stages whose bound holds one control share its multiplier
            entries, places = np.unique(self.entries, return_inverse=True)
            places, members = places.reshape(values.shape), self._members
            held = members.total(np.bincount(places.ravel(), (weights * (values != 0)).ravel(), entries.size))
            weights = np.where(values != 0, held[places], members.size) / members.size
        densities = scattered(values / (weights * limit.weights), limit.kept)
        chosen = [self.rows.get(stage, -1) for stage in range(self._times.size)]
        return Trajectory(fd.Function(limit.space), [densities[chosen]], self._times, "constraint_multiplier")
