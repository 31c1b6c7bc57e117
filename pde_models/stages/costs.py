"""The cost of each scenario apart, so that a risk can weigh them anew without assembly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pde_models.stages.fields import Fields
from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.tiles import Tile, spans


class Costs(NamedTuple):
    """Taylor's expansion about x of the smooth part of J, for each scenario of this member."""

    fields: Fields
    x: np.ndarray
    values: np.ndarray
    #: The gradients, with a row for each scenario: by its own states, and by the controls.
    on_states: np.ndarray
    on_controls: np.ndarray
    hessians: Sequence[list[Tile]]

    @classmethod
    def zero(cls, fields: Fields, x: np.ndarray, count: int) -> Costs:
        on_states = np.zeros((count, fields.states.stop // count))
        on_controls = np.zeros((count, fields.size - fields.states.stop))
        return cls(fields, x, np.zeros(count), on_states, on_controls, [[] for _ in range(count)])

    def slopes(self, direction: np.ndarray) -> np.ndarray:
        fields = self.fields
        own = np.einsum("sk,sk->s", self.on_states, direction[fields.states].reshape(self.on_states.shape))
        return fields.comm.allreduce(own + self.on_controls @ direction[fields.controls])

    def about(self, x: np.ndarray) -> Costs:
        """For a quadratic J."""
        fields, step, blocks = self.fields, x - self.x, spans(self.fields.columns)
        moved = self._replace(x=x, on_states=self.on_states.copy(), on_controls=self.on_controls.copy())
        first, shared = fields.states.stop, dict[tuple[int, int], np.ndarray]()
        for scenario, tiles in enumerate(self.hessians):
            for i, j, mat, factor in tiles:
                if (image := shared.get((mat.handle, j))) is None:
                    image = times(mat, step[blocks[j]])
                    shared |= {(mat.handle, j): image} if j >= fields.components[0].stages else {}
                if (rows := blocks[i]).start >= first:
                    moved.on_controls[scenario, rows.start - first : rows.stop - first] += factor * image
                else:
                    moved.on_states.reshape(-1)[rows] += factor * image
        return moved._replace(values=self.values + (self.slopes(step) + moved.slopes(step)) / 2)

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([(weights[:, None] * self.on_states).ravel(), weights @ self.on_controls])
