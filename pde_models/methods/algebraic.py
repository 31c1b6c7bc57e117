"""A `System` as a `pmm_petsc.Problem`, with its solver."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from operator import is_
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly.layout import Layout, joined
from pde_models.methods.merging import Merger
from pde_models.stages.members import Members
from pde_models.stages.system import PrimalDual, System
from pmm_petsc import Absolute, Maximum, Problem, Result, Settings, Solver, Start
from pmm_petsc.backend import parallel
from pmm_petsc.backend.matrix import stacked
from pmm_petsc.backend.parallel import Handover, to_numpy, vec_from
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.tiles import spans


class Algebraic:
    """Points and results are laid out as the member's `System` is, whatever the ensemble."""

    problem: Problem
    solver: Solver
    #: The last that the problem has accepted.
    system: System

    def __init__(
        self,
        components: tuple[Layout, Layout],
        stages: int | None,
        levels: Sequence[Sequence[PETSc.Mat]],
        settings: Settings,
        members: Members,
    ) -> None:
        self.comm, self._stages, self._levels, self._settings = members.world, stages, levels, settings
        self._components, self._loaded = components, list[System]()
        self._merger = Merger(members, stages or 1) if members.are_several else None
        if members.number:
            controls = components[1]
            self._components = components[0], replace(controls, sizes=(0,) * len(controls.sizes))

    def load(self, given: System, state_solver: Callable[..., PETSc.KSP] | None = None) -> None:
        """Hand over the vectors without copies, and only those matrices that are new."""
        system = self._merger.system(given) if self._merger else given
        old, comm, vector = next(iter(self._loaded), None), self.comm, partial(Handover, comm=self.comm)
        data: dict[str, Any] = dict(constant=system.constant, c=vector(system.c), l1=vector(system.l1))
        data |= dict(lower=vector(system.lower), upper=vector(system.upper))
        if system.groups is not None:
            labels = system.groups.labels + parallel.Layout.from_local_size(system.c.size, comm).start
            labels = np.where(system.groups.weights > 0, labels, -1.0)
            data |= dict(groups=vector(labels), group_l1=vector(system.groups.weights))
        if constraints := system.constraints:
            b_lower = np.concatenate([system.b, *(part.lower - part.rows.offset for part in constraints)])
            b_upper = np.concatenate([system.b, *(part.upper - part.rows.offset for part in constraints)])
            data |= dict(b_lower=vector(b_lower), b_upper=vector(b_upper))
        else:
            data |= dict(b=vector(system.b))
        with ExitStack() as cleanup:

            def temporary(made: Any) -> Any:
                cleanup.callback(made.destroy)
                return made

            if old is None or old.Q is not system.Q:
                data |= dict(Q=system.Q)
            if old is None or not all(map(is_, old.row_matrices, system.row_matrices)):
                data |= dict(A=temporary(stacked(*system.row_matrices)) if constraints else system.A)
                data |= dict(state_solver=state_solver) if state_solver else {}
            if old is None or old.weights is not system.weights:
                states, controls = (list(map(temporary, s)) for s in _index_sets(self._components, comm))
                data |= dict(weights=vector(system.weights), states=states, controls=controls)
            pairs = zip(old.pieces, system.pieces, strict=True) if old else ()
            differ = any(a.matrix is not b.matrix or not np.array_equal(a.offset, b.offset) for a, b in pairs)
            if system.terms and anywhere(comm, differ or old is None):
                terms = [[(M, temporary(vec_from(d, comm))) for M, d in term] for term in system.terms]
                data |= dict(terms=[Absolute(*t[0]) if len(t) == 1 else Maximum(*t[0], *t[1]) for t in terms])
            if old is not None:
                self.problem.update(**data)
            else:
                levels = self._levels
                if self._merger:
                    levels = [[temporary(self._merger.side_by_side(P)) for P in part] for part in levels]
                self.problem = Problem(**data, prolongations=levels, steps=self._stages, comm=comm)
                self.solver = Solver(self.problem, solver_parameters=self._settings)
        self.system, self._loaded = given, [system]

    def solve(self, start: Start | None, callback: Callable[[Result], None] | None, **limits: Any) -> Result:
        report = callback and (lambda result: callback(self._of_member(result)))
        return self._of_member(self.solver.solve(start, report, **limits))

    def assess(self, start: Start) -> Result:
        return self._of_member(self.solver.assess(start))

    def as_start(self, point: PrimalDual) -> Start:
        system = self.system
        rows = [*(part.rows for part in system.constraints), *(term[0] for term in system.terms)]
        sizes = [part.offset.size for part in rows]
        filled = point.rows if point.rows.size else np.zeros(sum(sizes))
        shares, count = [filled[span] for span in spans(sizes)], len(system.constraints)
        parts = [point.x, joined([point.adjoint, *shares[:count]]), point.z, *shares[count:]]
        x, y, z, *terms = (
            Handover(p, self.comm) for p in (self._merger.start(parts) if self._merger else parts)
        )
        return Start(x, y, z, y_terms=terms)

    def destroy(self) -> None:
        if self._loaded:
            self.solver.destroy()
            self.problem.destroy()
        if self._merger:
            self._merger.destroy()
        self._loaded = []

    def _of_member(self, result: Result) -> Result:
        return self._merger.result(result) if self._merger else result


def view_of(result: Result, states: int) -> PrimalDual:
    """It shares the arrays of the Vecs."""
    x, y, z, *shares = (vec.array_r for vec in (result.x, result.y, result.z, *result.y_terms))
    tail = to_numpy(result.y_hinge) if result.y_hinge.getSize() else np.empty(0)
    return PrimalDual(x, y[:states], z, np.concatenate([y[states:], *shares]), tail)


def _index_sets(components: tuple[Layout, Layout], comm: MPI.Intracomm) -> Iterator[list[PETSc.IS]]:
    """New ones for the parts of the state, and then for the controls, with their block sizes."""
    size = sum(layout.size for layout in components)
    first = comm.scan(size) - size
    for layout, start in zip(components, (first, first + components[0].size), strict=True):
        sets = [
            PETSc.IS().createStride(part.stop - part.start, start + part.start, 1, comm=comm)
            if isinstance(part, slice)
            else PETSc.IS().createGeneral((start + part).astype(PETSc.IntType), comm=comm)
            for part in layout.parts
        ]
        for entries, block_size in zip(sets, layout.block_sizes, strict=True):
            entries.setBlockSize(block_size)
        yield sets
