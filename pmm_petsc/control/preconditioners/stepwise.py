"""An approximate block factorisation in time, for bounds and rows that the matching strategy cannot follow.

Eliminating the later steps adds their cost-to-go, a dense Riccati matrix, to the Hessian of a step's state.
Here a diagonal with the same row sums stands for it, so each step keeps a sparse factor of its own. The modes
of an unstable plant need their own feedback, so for those a part UU' of low rank comes beside the diagonal.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.bordered import BorderedFactor
from pmm_petsc.backend.factor import PDE_PIVOTING
from pmm_petsc.backend.low_rank import nystrom
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.reductions import totals
from pmm_petsc.backend.tiles import Tile, Tiling, block_matrix, lengths, tiles_of
from pmm_petsc.control.preconditioners.base import ControlPreconditioner
from pmm_petsc.linear.direct import DECOUPLED
from pmm_petsc.linear.system import NewtonSystem
from pmm_petsc.problem.structure import fields_of


class _Link(NamedTuple):
    """A block of the Newton matrix between two stages, with its places among the unknowns and rows."""

    tiling: Tiling
    tile: Tile
    source: slice
    target: slice
    transpose: bool


@dataclass
class _Stage:
    """The unknowns and rows of one step, or the steady controls and theirs."""

    columns: list[int] = field(default_factory=list)  # these two are numbers of blocks
    rows: list[int] = field(default_factory=list)
    entries: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    from_later: list[_Link] = field(default_factory=list)
    from_earlier: list[_Link] = field(default_factory=list)
    #: U', and (I + U'A⁻¹U)⁻¹(A⁻¹U)' for Woodbury's formula, in scaled units. The states come first.
    modes: tuple[np.ndarray, np.ndarray] | None = None


class Stepwise(ControlPreconditioner):
    description = "stepwise: a factor of each time step's Newton matrix, with a diagonal cost-to-go"
    takes_weights = takes_rows = True
    rank = 0

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        problem, steps = self.problem, self.model.structure.steps
        self._use_gmres(next_is_cheap=problem.factor_is_cheap())
        if problem.has_many_rows:  # no diagonal matches a stiff row between steps: judge the true residual
            self.krylov["ksp_pc_side"] = "right"
        assert steps is not None
        self._steps = steps
        self._G, self._Q = tiles_of(problem.G.mat), None if problem.Q is None else tiles_of(problem.Q.mat)
        self._row_places = [slice(problem.n + span.start, problem.n + span.stop) for span in self._G.rows]
        self._stages = self._find_stages(steps)
        self._factors: list[BorderedFactor] = []
        first = self._G.columns[0]
        self._fields = fields_of([p._replace(mask=p.mask[first]) for p in self.model.structure.parts])
        self._pull = np.empty(problem.n + problem.m)
        self._stage_work = np.empty((3, max(stage.entries.size for stage in self._stages)))

    @classmethod
    def label(cls) -> str:
        return "stepwise" + f" with {cls.rank} modes" * bool(cls.rank)

    @property
    def name(self) -> str:
        return "stepwise"

    def _find_stages(self, steps: int) -> list[_Stage]:
        """Stage 0 is for the steady controls, and stage k for step k."""
        G, Q = self._G, self._Q
        used_by: list[set[int]] = [set() for _ in G.columns]
        in_row: list[set[int]] = [set() for _ in G.rows]
        for row, column, *_ in G.tiles:
            in_row[row].add(column)
            if row < steps and (column >= steps or row == column):
                used_by[column].add(row + 1)
        in_equation = set().union(*in_row[:steps])
        for row, column, *_ in G.tiles:  # a slack goes with the states and controls of its rows
            if row >= steps and column not in in_equation:
                used_by[column].update(*(used_by[j] for j in in_row[row] & in_equation))
        # A control may act on the next step too.
        is_local = [0 < len(by) <= (1 if steps <= 2 else 2) for by in used_by]
        of_column = [j + 1 if j < steps else min(by) if is_local[j] else 0 for j, by in enumerate(used_by)]
        of_row = [min(of_column)] * len(G.rows)  # a row of zeros needs a stage too
        for row, column, *_ in G.tiles:
            of_row[row] = row + 1 if row < steps else max(of_row[row], of_column[column])

        stages = [_Stage() for _ in range(steps + 1)]
        for column, number in enumerate(of_column):
            stages[number].columns.append(column)
        for row, number in enumerate(of_row):
            stages[number].rows.append(row)
        for stage in stages:
            places = [G.columns[j] for j in stage.columns] + [self._row_places[i] for i in stage.rows]
            stage.entries = np.concatenate([stage.entries, *(np.arange(p.start, p.stop) for p in places)])

        def link(source: int, target: int, block: _Link) -> None:
            if source != target:
                (stages[target].from_later if source > target else stages[target].from_earlier).append(block)

        for tile in G.tiles:
            unknowns, rows = G.columns[tile.column], self._row_places[tile.row]
            link(of_column[tile.column], of_row[tile.row], _Link(G, tile, unknowns, rows, False))
            link(of_row[tile.row], of_column[tile.column], _Link(G, tile, rows, unknowns, True))
        if Q is not None:
            for tile in Q.tiles:
                source, target = G.columns[tile.column], G.columns[tile.row]
                link(of_column[tile.column], of_column[tile.row], _Link(Q, tile, source, target, False))
        return [stage for stage in stages if stage.columns]

    def _new_factor(self, stage: _Stage) -> BorderedFactor:
        columns, comm = {old: new for new, old in enumerate(stage.columns)}, self.problem.comm
        widths = lengths(self._G.columns[j] for j in stage.columns)
        on_x, on_rows = np.split(self.problem.scale[stage.entries], [sum(widths)])

        def scaled(tiling: Tiling | None, chosen: list[int], heights: list[int], scale: np.ndarray) -> Block:
            own = (
                (i, j, tiling and tiling.at(a, b)) for i, a in enumerate(chosen) for b, j in columns.items()
            )
            tiles = [(i, j, tile.mat, tile.factor) for i, j, tile in own if tile]
            with Block(block_matrix(tiles, heights, widths, comm)) as block:
                return Block(block.scaled(scale, on_x))

        heights = lengths(self._G.rows[i] for i in stage.rows)
        with (
            scaled(self._Q, stage.columns, widths, on_x) as Q,
            scaled(self._G, stage.rows, heights, on_rows) as G,
        ):
            every_row = np.ones(on_rows.size, dtype=bool)
            return BorderedFactor(
                Q, G, np.zeros(on_rows.size), every_row, self.prefix + "factor_", PDE_PIVOTING
            )

    def _refresh(self) -> bool:
        problem, system = self.problem, self.system
        for stage in self._stages[len(self._factors) :]:
            self._factors.append(self._new_factor(stage))
        diagonal = system.diagonal.copy()
        diagonal[problem.rows][~system.active[problem.rows]] = DECOUPLED
        # The solution in the user's units, with none on an inactive row.
        self._unscale = problem.scale.copy()
        self._unscale[problem.rows] *= system.active[problem.rows]
        for number in reversed(range(len(self._stages))):
            stage, factor = self._stages[number], self._factors[number]
            stage.modes, modes = None, np.empty((0, 0))
            if number + 1 < len(self._stages) and stage.columns[0] < self._steps:
                states = self._G.columns[stage.columns[0]]
                modes = self._modes(number, states)
                diagonal[states] += self._row_sums(number, states, modes)
            factor.factorise(*np.split(diagonal[stage.entries], [factor.rhs[0].size]))
            if len(modes):
                solved = np.pad(modes, ((0, 0), (0, stage.entries.size - modes.shape[1])))
                for row in solved:
                    self._solve_scaled(number, row)
                core = np.eye(len(modes)) + problem.comm.allreduce(modes @ solved[:, : modes.shape[1]].T)
                stage.modes = modes, np.linalg.solve(core, solved)
        self._weigh_by_energy(0.0)
        return True

    def _modes(self, number: int, states: slice) -> np.ndarray:
        """U' by Nyström's method. Its probes are the next step's modes, which makes a subspace iteration."""
        comm, later, size = self.problem.comm, self._stages[number + 1].modes, states.stop - states.start
        if not self.rank:
            return np.empty((0, size))
        probes = np.random.default_rng(comm.rank).standard_normal((self.rank, size))
        if later is not None:
            probes[: len(later[0])] = later[0]
        probes /= np.sqrt(comm.allreduce(np.einsum("ij,ij->i", probes, probes)))[:, None]
        images = np.array([self._cost_to_go(number, states, probe) for probe in probes]).reshape(probes.shape)
        return nystrom(comm, probes, images)

    def _row_sums(self, number: int, states: slice, modes: np.ndarray) -> np.ndarray:
        """Of what the modes leave of the cost-to-go, in each field."""
        scale, sums = self.problem.scale[states], np.zeros(modes.shape[1])
        for entries in self._fields:
            constant = np.zeros(scale.size)
            constant[entries] = 1 / scale[entries]
            image = self._cost_to_go(number, states, constant)
            image -= self.problem.comm.allreduce(modes @ constant) @ modes if len(modes) else 0.0
            sums[entries] = (image * scale)[entries]
        return np.maximum(sums, 0.0)

    def _cost_to_go(self, number: int, states: slice, state: np.ndarray) -> np.ndarray:
        """−A₁₂ A₂₂⁻¹ A₂₁ for the next stage, times a state, in scaled units."""
        values, pull, scale = self.system.work, self._pull, self.problem.scale[states]
        stage, later = self._stages[number : number + 2]
        values[states], pull[later.entries], pull[states] = scale * state, 0.0, 0.0
        # By identity: on a rank with no states, the slices of all steps are equal.
        self._subtract([link for link in later.from_earlier if link.source is states], values, pull)
        self._solve_stage(number + 1, pull, values)
        self._subtract([link for link in stage.from_later if link.target is states], values, pull)
        return -scale * pull[states]

    def _subtract(self, links: list[_Link], values: np.ndarray, residual: np.ndarray) -> None:
        for tiling, tile, source, target, transpose in links:
            tiling.add_product(tile, -1.0, values[source], residual[target], transpose)

    def _solve_stage(self, number: int, residual: np.ndarray, out: np.ndarray) -> None:
        """In the user's units."""
        entries = self._stages[number].entries
        values, scale = self._stage_work[:2, : entries.size]
        self._unscale.take(entries, out=scale, mode="clip")
        np.multiply(residual.take(entries, out=values, mode="clip"), scale, out=values)
        self._solve_scaled(number, values)
        values *= scale
        out.put(entries, values)

    def _solve_scaled(self, number: int, values: np.ndarray) -> None:
        """In place."""
        factor = self._factors[number]
        top, bottom = factor.rhs
        top[:], bottom[:] = values[: top.size], values[top.size :]
        values[: top.size], values[top.size :] = factor.solve()
        if (low_rank := self._stages[number].modes) is not None:
            modes, solved = low_rank
            shares = totals(self.problem.comm, *modes @ values[: modes.shape[1]])
            values -= np.matmul(shares, solved, out=self._stage_work[2, : values.size])

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        for factor in self._factors[-1:]:
            viewer.printfASCII(f"the last of {len(self._factors)} factors:\n")
            factor.view(viewer)

    def free(self) -> None:
        super().free()
        while self._factors:
            self._factors.pop().destroy()

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        pull = np.divide(residual, self.problem.scale, out=self._pull)
        for number in reversed(range(len(self._stages))):
            self._subtract(self._stages[number].from_later, out, pull)
            self._solve_stage(number, pull, out)
        for number, stage in enumerate(self._stages):
            if stage.from_earlier:
                self._subtract(stage.from_earlier, out, pull)
                self._solve_stage(number, pull, out)
        out /= self.problem.scale


class Stabilising(Stepwise):
    description = "stepwise: a factor of each time step's Newton matrix, with feedback on 8 modes"
    rank = 8  # a reaction of 45 on the unit square has 6 unstable modes


class WidelyStabilising(Stepwise):
    description = "stepwise: a factor of each time step's Newton matrix, with feedback on 40 modes"
    rank = 40
