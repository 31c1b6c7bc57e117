"""The problem on the next coarser mesh: the fine one, restricted to the coarse functions x = P·x_coarse.

Its state operator is the one that multigrid has already made. Dirichlet rows need no care, since the coarse
functions nearly meet them, and the equation's energy holds them there.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.components import MAX, Remote
from pmm_petsc.backend.matrix import Block, borrowed, multiple, submatrix, times
from pmm_petsc.backend.membership import Membership
from pmm_petsc.backend.parallel import Layout, local_csr, mat_from_csr
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, extremes, totals
from pmm_petsc.backend.tiles import Tile, block_matrix, lengths, spans, tiles_in, tiles_of
from pmm_petsc.control.model import FEW_CONTROLS, ControlModel
from pmm_petsc.nonsmooth.groups import Groups
from pmm_petsc.nonsmooth.piecewise import Piecewise
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.standard_form import StandardForm, piecewise
from pmm_petsc.problem.structure import Part, components, entries_of


class Restriction:
    """`form` has the states first. It refers to matrices of the model's hierarchy."""

    def __init__(self, fine: StandardForm, model: ControlModel) -> None:
        self._model, self.comm, structure = model, model.comm, model.structure
        self._P, self._steps = model.hierarchy.prolongations[-1], structure.steps or 1
        self._held: list[PETSc.Mat] = []
        Q, G, heights, widths = self._tiles(fine)
        self._fields = np.zeros(sum(widths[self._steps :]))
        for number, field in enumerate(structure.control_fields):
            self._fields[field] = number
        columns = [self._P] * self._steps + self._for_controls(G, widths[self._steps :])
        rows = [self._P] * self._steps + [None] * (len(heights) - self._steps)
        self._on_states, self._on_controls = map(
            self._diagonal, (columns[: self._steps], columns[self._steps :])
        )
        Q, G = self._with_one_mass(Q, G, columns, fine.rows.lower[model.rows])
        sizes = [P.getLocalSize()[1] for P in columns]
        heights[: self._steps], states = sizes[: self._steps], self._on_states.shape[1]

        def coarse(tiles: list[Tile], left: Sequence[PETSc.Mat | None], heights: list[int]) -> PETSc.Mat:
            made = [
                t._replace(mat=model.hierarchy.product(left[t.row], t.mat, columns[t.column])) for t in tiles
            ]
            return self._hold(block_matrix(made, heights, sizes, self.comm))

        self._weights = self._restricted(model.weights)
        if anywhere(self.comm, not (self._weights > 0).all()):
            self.destroy()
            raise ValueError("its prolongation has a column of negative sum")
        f, further = fine.variables, fine.rows[model.size :]
        b = self._on_states.transpose_times(np.array(fine.rows.lower[model.rows]))
        sides = piecewise(states, lower=b, upper=b)
        fields = self._mean(self._on_controls, self._fields, model.controls, states).round()
        is_state, part = np.arange(sum(sizes)) < states, structure.parts[0]
        self.form = replace(
            fine,
            c=self._restricted(fine.c),
            Q=None if fine.Q is None else coarse(Q, columns, sizes),
            G=coarse(G, rows, heights),
            variables=piecewise(
                sum(sizes),
                lower=self._bound(f.lower, -np.inf),
                upper=self._bound(f.upper, np.inf),
                left=-(l1 := self._restricted(f.right)),
                right=l1,
            ),
            rows=Piecewise(*map(np.concatenate, zip(sides.arrays, further.arrays, strict=True))),
            weights=self._weights,
            groups=self._groups(fine.groups, columns[self._steps :]) if fine.groups else None,
            structure=replace(
                structure,
                is_state=is_state,
                states=slice(0, states),
                controls=slice(states, is_state.size),
                equation=slice(0, states),
                parts=(Part(is_state[:states], part.block_size, part.prolongations[:-1]),),
                state_fields=components(part.block_size),
                control_fields=tuple(entries_of(fields == n) for n in range(len(structure.control_fields))),
            ),
        )

    def prolonged(self, coarse: Estimate) -> Estimate:
        """As in any start, the solver finds the control's multiplier itself."""
        model, states = self._model, self._on_states.shape[1]
        x, z = np.empty(model.weights.size), np.zeros(model.weights.size)
        x[model.states] = self._on_states.times(coarse.x[:states])
        x[model.controls] = self._on_controls.times(coarse.x[states:])
        if anywhere(self.comm, coarse.z[:states].any()):
            density = self._on_states.times(coarse.z[:states] / self._weights[:states])
            z[model.states] = density * model.weights[model.states]
        return Estimate(x, np.concatenate([self._on_states.times(coarse.y[:states]), coarse.y[states:]]), z)

    def destroy(self) -> None:
        for part in self._on_states, self._on_controls, *self._held:
            part.destroy()

    def _groups(self, fine: Groups, blocks: list[PETSc.Mat]) -> Groups:
        """A coarse control takes the group of a fine one that copies it."""
        model, (weights, labels) = self._model, np.zeros((2, self._model.weights.size))
        weights[fine.entries], labels[fine.entries] = fine.weights, fine.membership.labels + 1
        copies, found = dict[int, sparse.coo_array](), []
        for P, span in zip(blocks, spans(P.getLocalSize()[0] for P in blocks), strict=True):
            if P.handle not in copies:
                copies[P.handle] = (local_csr(P) >= 1 - NEGLIGIBLE).tocoo()
            with Remote(copies[P.handle].col, P.getLocalSize()[1], self.comm) as coarse:
                found.append(coarse.combined(0.0, labels[model.controls][span][copies[P.handle].row], MAX))
        weights, labels = (
            self._restricted(weights),
            np.concatenate([np.zeros(self._on_states.shape[1]), *found]),
        )
        entries = np.flatnonzero((labels > 0) & (weights > 0))
        membership = self._hold(Membership(labels[entries] - 1, fine.membership.slots, self.comm))
        return Groups(membership, entries, weights[entries])

    def _hold(self, mat: PETSc.Mat) -> PETSc.Mat:
        self._held.append(mat)
        return mat

    def _tiles(self, fine: StandardForm) -> tuple[list[Tile], list[Tile], list[int], list[int]]:
        """Those of Q and of G, with blocks that are all states or all controls, and the sizes of G's."""
        model = self._model
        if model.structure.steps:
            given = tiles_of(fine.G)
            return (
                [] if fine.Q is None else tiles_in(fine.Q),
                given.tiles,
                lengths(given.rows),
                lengths(given.columns),
            )

        def tile(i: int, j: int, mat: PETSc.Mat) -> Tile:
            stored, factor = multiple(mat)
            return Tile(i, j, self._hold(stored), factor)

        kinds, further = (model.is_state, ~model.is_state), np.arange(fine.rows.kink.size) >= model.size
        Q = [tile(0, 0, model.H.mat), tile(1, 1, model.C.mat)]
        if model.facts.has_cross_terms:
            Q += [tile(j, 1 - j, self._hold(submatrix(fine.Q, kinds[j], kinds[1 - j]))) for j in (0, 1)]
        K = self._hold(submatrix(fine.G, ~further, kinds[0])) if model.operator.is_singular else model.K.mat
        G = [tile(0, 0, K), tile(0, 1, model.B.mat)]
        if model.further_rows:
            G += [tile(1, j, self._hold(submatrix(fine.G, further, kinds[j]))) for j in (0, 1)]
        return Q, G, [model.size, further.size - model.size], list(model.B.shape)

    def _for_controls(self, G: list[Tile], widths: list[int]) -> list[PETSc.Mat]:
        """A prolongation for each block of controls, found from the matrix by which those first act."""
        found, known = [], dict[int, PETSc.Mat]()
        acting = {tile.column: tile.mat for tile in reversed(G) if tile.row < self._steps}
        for column, span in enumerate(spans(widths), start=self._steps):
            B = acting.get(column)
            if B is None or B.handle not in known:
                P = self._hold(self._interpolation(B, self._fields[span]))
                known |= {} if B is None else {B.handle: P}
            found.append(P if B is None else known[B.handle])
        return found

    def _interpolation(self, B: PETSc.Mat | None, fields: np.ndarray) -> PETSc.Mat:
        """The states' own if the controls sit on their nodes, and else constants around the coarse nodes."""
        model, labels = self._model, np.arange(fields.size)
        if B is not None:
            bs = model.structure.parts[0].block_size
            if not anywhere(self.comm, (np.diff(fields[::bs]) != 0).any()) and (P := self._on_nodes(B)):
                return P
            if B.getSize()[1] > FEW_CONTROLS and model.facts.control_is_like_a_mass:
                with Block(B.transposeMatMult(self._P)) as reach:
                    nearest = np.ravel(abs(local_csr(reach.mat)).argmax(axis=1)) if fields.size else labels
                labels = np.unique(nearest // bs + fields * B.getSize()[0], return_inverse=True)[1]
        coarse = Layout.from_local_size(int(labels.max(initial=-1)) + 1, self.comm)
        entries = np.ones(labels.size), coarse.start + labels, np.arange(labels.size + 1)
        return mat_from_csr(
            sparse.csr_array(entries, shape=(labels.size, coarse.size)), coarse.local_size, self.comm
        )

    def _on_nodes(self, B: PETSc.Mat) -> PETSc.Mat | None:
        """The states' prolongation if B is like their mass. In an ensemble it is the first member's part."""
        (states, controls), width = B.getSize(), B.getLocalSize()[1]
        first = np.arange(*B.getOwnershipRange()) < controls
        is_all, members = states == controls, states // max(controls, 1)
        if members * controls != states or anywhere(self.comm, np.count_nonzero(first) != width):
            return None
        with Block(copy.copy(B) if is_all else submatrix(B, first, np.ones(width, bool))) as own:
            if anywhere(self.comm, ((own.diagonal() == 0) & (own.times(np.arange(width) + 1.0) != 0)).any()):
                return None
        if is_all:
            return copy.copy(self._P)
        with borrowed(self._P) as P, P.mapped(np.abs) as sizes:
            inside, outside = (sizes.transpose_times(1.0 * mask) > 0 for mask in (first, ~first))
        shared, own_columns = totals(self.comm, np.sum(inside & outside), np.sum(inside))
        is_a_member = not shared and members * own_columns == self._P.getSize()[1]
        return submatrix(self._P, first, inside) if is_a_member else None

    def _with_one_mass(
        self, Q: list[Tile], G: list[Tile], columns: list[PETSc.Mat], b: np.ndarray
    ) -> list[list[Tile]]:
        """Put the state's Hessian in the place of its multiples, whatever their Dirichlet rows hold."""
        if (H := next((tile.mat for tile in Q if tile.row == tile.column < self._steps), None)) is None:
            return [Q, G]
        size, factors = H.getLocalSize()[0], {H.handle: 1.0}
        probe, free = (
            np.random.default_rng(self.comm.rank).uniform(1, 2, size),
            ~self._model.operator.isolated[:size],
        )
        reference = np.empty(0)

        def shared(tile: Tile, left: PETSc.Mat | None) -> Tile:
            nonlocal reference
            if not left == columns[tile.column] == self._P:
                return tile
            if tile.mat.handle not in factors:
                reference = reference if len(factors) > 1 else times(H, probe) * free
                image = times(tile.mat, probe) * free
                product, square = totals(self.comm, image @ reference, reference @ reference)
                factor = product / (square or 1.0)
                differs = np.abs(image - factor * reference) > NEGLIGIBLE * np.abs(image)
                factors[tile.mat.handle] = 0.0 if anywhere(self.comm, differs.any()) else factor
            factor = factors[tile.mat.handle]
            return tile._replace(mat=H, factor=factor * tile.factor) if factor else tile

        # Those rows of the Hessian, times an earlier state with an offset, would be a large false source.
        first = self._steps * anywhere(self.comm, b[self._model.operator.isolated].any())
        in_equation = (
            shared(t, self._P) if t.column >= first and t.column != t.row < self._steps else t for t in G
        )
        return [[shared(tile, columns[tile.row]) for tile in Q], list(in_equation)]

    def _diagonal(self, blocks: list[PETSc.Mat]) -> Block:
        heights, widths = ([P.getLocalSize()[axis] for P in blocks] for axis in (0, 1))
        return Block(block_matrix([(i, i, P) for i, P in enumerate(blocks)], heights, widths, self.comm))

    def _restricted(self, values: np.ndarray) -> np.ndarray:
        pairs = (self._on_states, self._model.states), (self._on_controls, self._model.controls)
        return np.concatenate([P.transpose_times(values[part]) for P, part in pairs])

    def _mean(self, P: Block, values: np.ndarray, part: slice | np.ndarray, first: int) -> np.ndarray:
        """Over the support of each coarse function. Those of P start at `first` in the coarse x."""
        least, largest = extremes(self.comm, values)
        if least == largest:
            return np.full(P.shape[1], least)
        return (
            P.transpose_times(self._model.weights[part] * values) / self._weights[first : first + P.shape[1]]
        )

    def _bound(self, values: np.ndarray, none: float) -> np.ndarray:
        states, controls = self._model.states, self._model.controls
        means = [
            self._mean(self._on_states, values[states], states, 0),
            self._mean(self._on_controls, values[controls], controls, self._on_states.shape[1]),
        ]
        return np.nan_to_num(np.concatenate(means), copy=False, nan=none, posinf=none, neginf=none)
