"""States that the equation leaves free, such as a constant pressure. Answers are made orthogonal to them."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.forms.spaces import is_mixed, pieces
from pde_models.stages.discretisation import Discretisation
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.reductions import anywhere, totals

_UNSEEN = 1e-10  # the image of a free mode, beside that of the same mode with random signs, is round-off


class FreeModes:
    """Finds the free constants of the assembled model, and checks that nothing else depends on a mode.

    In time a mode is that of one step, and counts only if it is free at each step by itself.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._system, self._fields, self.comm = (
            discretisation.system,
            discretisation.fields,
            discretisation.comm,
        )
        own, problem, gradient = (
            discretisation.stage.fields,
            discretisation.problem,
            discretisation.expansion.gradient,
        )
        layout, self._weights = own.components[0], own.weights[own.states]
        self._signs = np.random.default_rng(self.comm.rank).uniform(-1, 1, self._fields.size)
        # Unequal, so that the steps do not cancel, and the same on every rank.
        self._amplitudes = np.random.default_rng(0).uniform(1, 2, len(discretisation.stages))
        #: The numbers of the scalar parts of the state that have a free constant.
        self.constant_parts: list[int] = []
        # Orthonormal in the weights, each with whether it is free in the adjoint too.
        self._modes: list[tuple[np.ndarray, bool]] = []
        for mode in _given_modes(problem.nullspace, problem.y):
            if not self._is_free(mode):
                raise ValueError("nullspace holds a state that changes F or the Dirichlet values")
            self._add(mode, "a state in nullspace", gradient)
        for number, state in enumerate(discretisation.forms.states):
            V, part = state.function_space(), layout.parts[number]
            for component in range(V.block_size if nodal.is_nodal(V) else 0):
                mode = np.zeros(layout.size)
                mode[part][component :: V.block_size] = 1.0
                if self._is_free(mode):
                    self._add(mode, f"the constant in part {number} of the state", gradient)
                    self.constant_parts += [number] * (V.block_size == 1)
        del self._signs, self._system  # they are as large as the problem

    @property
    def modes(self) -> list[np.ndarray]:
        return [mode for mode, _ in self._modes]

    def remove(self, state: np.ndarray, adjoint: np.ndarray) -> None:
        """In place, from one step. The adjoint keeps a mode that is not free in it too."""
        for mode, is_free_in_adjoint in self._modes:
            state -= self._share(mode, state) * mode
            if is_free_in_adjoint:
                adjoint -= self._share(mode, adjoint) * mode

    def _share(self, mode: np.ndarray, array: np.ndarray) -> float:
        return float(totals(self.comm, (self._weights * mode) @ array)[0])

    def _in_x(self, mode: np.ndarray) -> np.ndarray:
        states = np.kron(self._amplitudes, mode)
        return np.pad(states, (0, self._signs.size - states.size))

    def _images(self, matrix: Any, mode: np.ndarray) -> list[np.ndarray]:
        return [times(matrix, self._in_x(mode) * factor) for factor in (1.0, self._signs)]

    def _is_round_off(self, images: list[np.ndarray], part: slice, layout: Any) -> bool:
        image, terms = (nodal.largest_of_each(array[part], layout, self.comm) for array in images)
        return bool(np.all(image <= _UNSEEN * terms))

    def _is_free(self, mode: np.ndarray) -> bool:
        return self._is_round_off(
            self._images(self._system.A, mode), self._fields.states, self._fields.components[0]
        )

    def _is_free_in_adjoint(self, mode: np.ndarray) -> bool:
        with borrowed(self._system.A) as A:
            rows = ((self._in_x(mode) * factor)[self._fields.states] for factor in (1.0, self._signs))
            return self._vanishes_on_x([A.transpose_times(array) for array in rows])

    def _vanishes_on_x(self, images: list[np.ndarray]) -> bool:
        parts = zip((self._fields.states, self._fields.controls), self._fields.components, strict=True)
        return all(self._is_round_off(images, part, layout) for part, layout in parts)

    def _add(self, mode: np.ndarray, name: str, gradient: np.ndarray) -> None:
        system, states, in_x = self._system, self._fields.states, self._in_x(mode)
        slope, terms = totals(self.comm, gradient @ in_x, abs(gradient) @ abs(in_x))
        is_bounded = (np.isfinite(system.lower) | np.isfinite(system.upper) | (system.l1 != 0))[states]
        blocks = [part.rows for part in system.constraints] + system.pieces
        seen = {
            "a constraint or a term of J": not all(
                self._is_round_off(self._images(block.matrix, mode), slice(None), 1) for block in blocks
            ),
            "J": abs(slope) > _UNSEEN * terms or not self._vanishes_on_x(self._images(system.Q, mode)),
            "state_bounds": anywhere(self.comm, in_x[states][is_bounded].any()),
        }
        for cause in (cause for cause, sees in seen.items() if sees):
            raise ValueError(
                f"F leaves {name} free, but {cause} depends on it: fix it, as by a Real multiplier"
            )
        size = self._share(mode, mode)
        for other, _ in self._modes:
            mode = mode - self._share(other, mode) * other
        if (rest := self._share(mode, mode)) > _UNSEEN * size:
            self._modes.append((mode / np.sqrt(rest), self._is_free_in_adjoint(mode)))


def _given_modes(nullspace: Any, y: fd.Function) -> Iterator[np.ndarray]:
    if isinstance(nullspace, list | tuple):
        yield from (nodal.values(function).copy() for function in nullspace)
    elif nullspace is not None:
        layout = nodal.layout_of([part.function_space() for part in pieces(y)])
        by_parts = isinstance(nullspace, fd.MixedVectorSpaceBasis) and is_mixed(y.function_space())
        for basis, part in zip(nullspace, layout.parts if by_parts else [slice(None)], strict=False):
            if isinstance(basis, fd.VectorSpaceBasis):
                found = basis.nullspace()
                for entries in [1.0] * found.hasConstant() + [vec.array_r for vec in found.getVecs()]:
                    mode = np.zeros(layout.size)
                    if anywhere(y.comm, np.ndim(entries) > 0 and np.size(entries) != mode[part].size):
                        raise ValueError("nullspace must be in the space of the state y")
                    mode[part] = entries
                    yield mode
