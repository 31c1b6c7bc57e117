"""The assembled problem on a coarser mesh, as the fine one restricted to the coarse functions.

It needs no forms, so it costs a few sparse products, and sees the data as the finest mesh resolves them.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.fields import PrimalDual, consecutive
from pde_models.assembly.system import System, decouple, global_rows
from pde_models.hierarchy.prolongation import copying_rows
from pmm_petsc.backend.matrix import Block, borrowed, submatrix, times, without_workspace
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, totals

_Place = tuple[str, int, int]  # a block of a matrix
_TRACKING: _Place = "Q", 0, 0
_PLACES: list[_Place] = [_TRACKING, ("Q", 0, 1), ("Q", 1, 0), ("Q", 1, 1), ("A", 0, 0), ("A", 0, 1)]


class CoarseSystem:
    """x = P x_coarse + lift, where the lift makes up what P leaves of the fine Dirichlet data."""

    def __init__(
        self, fine: System, on_states: PETSc.Mat, on_controls: PETSc.Mat, multiples: dict[_Place, float]
    ) -> None:
        """`multiples` are those of `find_multiples`, which hold on every coarser level too."""
        self._fine, comm, data = fine, fine.comm, fine.data
        self._on_states, self._on_controls = borrowed(on_states), borrowed(on_controls)
        kept = self._on_controls.transpose_times(fine.kept.astype(float)) > 0
        if anywhere(comm, not fine.kept.all()):
            self._on_controls.destroy()
            self._on_controls = Block(submatrix(on_controls, fine.kept, kept))

        at_vertices = copying_rows(on_states)

        def injected(array: np.ndarray) -> np.ndarray:
            return self._on_states.transpose_times(np.where(at_vertices, array[fine.states], 0.0))

        x = np.zeros(data["c"].size)
        x[fine.dirichlet] = 1.0
        dirichlet = np.flatnonzero(injected(x))
        x[fine.dirichlet] = fine.dirichlet_values
        boundary_data = injected(x)
        x[fine.states] = self._on_states.times(boundary_data)
        lift = np.zeros(x.size)
        lift[fine.dirichlet] = fine.dirichlet_values - x[fine.dirichlet]
        x += lift
        image = times(data["Q"], lift) if anywhere(comm, lift.any()) else lift

        coarse: dict[str, Any] = {name: self._restricted(data[name]) for name in ("weights", "l1")}
        coarse["c"] = self._restricted(data["c"] + image)
        coarse["constant"] = data["constant"] + comm.allreduce(lift @ (data["c"] + image / 2))
        weights, states = data["weights"][fine.controls], boundary_data.size
        for side in "lower", "upper":
            means = self._on_controls.transpose_times(weights * data[side][fine.controls])
            coarse[side] = np.concatenate([injected(data[side]), means / coarse["weights"][states:]])
        self._components = (
            fine.components[0].resized([states]),
            fine.components[1].resized([coarse["c"].size - states]),
        )
        diagonal = self._add_matrices(coarse, dirichlet, multiples)
        coarse["b"] = self._on_states.transpose_times(data["b"] - times(data["A"], x))
        coarse["b"][dirichlet] = diagonal * boundary_data[dirichlet]
        rows = fine.rows.restricted(self._restricted)
        self.system = System(
            comm, coarse, self._components, kept, dirichlet, boundary_data[dirichlet], diagonal, rows
        )

    def prolonged(self, point: PrimalDual) -> PrimalDual:
        """A start on the finer mesh. As in any start, the solver finds the control's multiplier itself."""
        coarse, fine = self.system, self._fine
        adjoint, density = point.adjoint.copy(), (point.z / coarse.data["weights"])[coarse.states]
        adjoint[coarse.dirichlet] = density[coarse.dirichlet] = 0.0
        x, z = np.empty(fine.data["c"].size), np.zeros(fine.data["c"].size)
        self._on_states.times(point.x[coarse.states], x[fine.states])
        self._on_controls.times(point.x[coarse.controls], x[fine.controls])
        z[fine.states] = self._on_states.times(density) * fine.data["weights"][fine.states]
        return PrimalDual(x, self._on_states.times(adjoint), z, point.rows)

    def destroy(self) -> None:
        self.system.rows.destroy()
        for part in self.system.data["Q"], self.system.data["A"], self._on_states, self._on_controls:
            part.destroy()

    def _restricted(self, array: np.ndarray) -> np.ndarray:
        parts = (self._on_states, self._fine.states), (self._on_controls, self._fine.controls)
        return np.concatenate([P.transpose_times(array[part]) for P, part in parts])

    def _add_matrices(
        self, coarse: dict[str, Any], dirichlet: np.ndarray, multiples: dict[_Place, float]
    ) -> np.ndarray:
        """Put Q and A into `coarse`, and return the entries of the Dirichlet rows."""
        fine, P = self._fine, (self._on_states.mat, self._on_controls.mat)
        blocks: dict[_Place, PETSc.Mat] = {}
        with ExitStack() as cleanup:
            for place in _PLACES:
                name, i, j = place
                if place in multiples:
                    blocks[place] = blocks[_TRACKING].duplicate(copy=True)
                    blocks[place].scale(multiples[place])
                elif block := fine.data[name].getNestSubMatrix(i, j):
                    blocks[place] = _product(P[i], block, P[j])
                    block.destroy()
            sizes = [matrix.getLocalSize()[1] for matrix in P]
            parts, rows = consecutive(sizes, fine.comm), consecutive(sizes[:1], fine.comm)
            for part in (*blocks.values(), *parts, *rows):
                cleanup.callback(part.destroy)
            K, B = blocks["A", 0, 0], blocks["A", 0, 1]
            B.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            B.zeroRows(global_rows(B, dirichlet), 0.0)
            diagonal = decouple(K, dirichlet, self._components[0])
            Q = [[blocks.get(("Q", i, j)) for j in (0, 1)] for i in (0, 1)]
            coarse["Q"] = PETSc.Mat().createNest(Q, parts, parts, comm=fine.comm)
            coarse["A"] = PETSc.Mat().createNest([[K, B]], rows, parts, comm=fine.comm)
        return diagonal


def find_multiples(system: System) -> dict[_Place, float]:
    """The blocks that are multiples of the state's Hessian, for a control in the space of the state."""
    comm, found = system.comm, {}
    probe = np.random.default_rng(comm.rank).uniform(1, 2, system.states.stop)

    def image(place: _Place) -> np.ndarray:
        block = system.data[place[0]].getNestSubMatrix(*place[1:])
        product = times(block, probe) if block else np.zeros(probe.size)
        block.destroy()
        return product

    if anywhere(comm, not system.kept.all()):
        return {}
    reference = image(_TRACKING)
    for place in ("Q", 1, 1), ("A", 0, 1):
        if place[0] == "A":
            reference[system.dirichlet] = 0.0
        other = image(place)
        projection, square = totals(comm, other @ reference, reference @ reference)
        factor = projection / square if square else 0.0
        components = system.components[0]
        errors = nodal.largest_of_each(other - factor * reference, components, comm)
        if factor and np.all(errors <= NEGLIGIBLE * nodal.largest_of_each(other, components, comm)):
            found[place] = float(factor)
    return found


def _product(left: PETSc.Mat, block: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """left' block right."""
    if left == right:
        return without_workspace(block.ptap(right))
    half = block.matMult(right)
    return without_workspace(left.transposeMatMult(half), half)
