"""Prolongations between meshes, and the Galerkin products of matrices with them, each made once."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.matrix import borrowed, triple_product
from pmm_petsc.backend.reductions import anywhere


class Hierarchy:
    """The prolongations are coarsest first. Those that are given stay their owner's."""

    is_algebraic = False

    def __init__(self, prolongations: Sequence[PETSc.Mat]) -> None:
        self.prolongations = tuple(prolongations)
        # Each product, and then references to its factors, so that no other matrix takes their addresses.
        self._products: dict[tuple[int, ...], list[PETSc.Mat]] = {}

    @classmethod
    def with_levels(cls, mat: PETSc.Mat, levels: Sequence[tuple[PETSc.Mat, PETSc.Mat]]) -> Hierarchy:
        """An algebraic one, which takes over each prolongation with the matrix below it, coarsest first."""
        hierarchy = cls([P for P, _ in levels])
        hierarchy.is_algebraic = True
        for P, coarse in reversed(levels):
            hierarchy._products[P.handle, mat.handle, P.handle] = [coarse, copy.copy(mat), P]
            mat = coarse
        return hierarchy

    @property
    def coarser(self) -> Hierarchy:
        """The same without the finest mesh. The two share their products."""
        below = copy.copy(self)
        below.prolongations = self.prolongations[:-1]
        return below

    def holds_constants(self) -> bool:
        """Whether P·1 = 1. It is not so where the coarse functions vanish on a Dirichlet boundary."""
        with borrowed(self.prolongations[-1 if self.is_algebraic else 0]) as P:
            sums = P.times(np.ones(P.shape[1]))
            return not anywhere(P.mat.comm.tompi4py(), not np.allclose(sums, 1.0))

    def product(self, left: PETSc.Mat | None, mat: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
        """left'·mat·right."""
        factors = [mat, right] if left is None else [left, mat, right]
        if (key := tuple(factor.handle for factor in factors)) not in self._products:
            self._products[key] = [triple_product(left, mat, right), *map(copy.copy, factors)]
        return self._products[key][0]

    def levels(self, mat: PETSc.Mat) -> list[PETSc.Mat]:
        """A matrix of the states on each mesh, finest first."""
        found = [mat]
        for P in reversed(self.prolongations):
            found.append(self.product(P, found[-1], P))
        return found

    def close(self, but: Iterable[PETSc.Mat] = ()) -> None:
        """Free all products but the levels of these matrices. If any is given, BoomerAMG's own stay too."""
        kept = {mat.handle for mat in but}
        kept |= {key[1] for key in list(self._products)[:1] if kept and self.is_algebraic}
        for key, held in list(self._products.items()):  # each comes after the one that it was made from
            if key[-2] in kept and key[0] == key[-1]:
                kept.add(held[0].handle)
            else:
                for mat in self._products.pop(key):
                    mat.destroy()
