"""Finds out which forms and expressions have changed their values between solves."""

import hashlib
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from pde_models.forms.parts import data_in, meshes_of
from pde_models.forms.spaces import pieces
from pde_models.internals import refresh_halo


class Changes:
    """Watches the meshes, and the Functions and Constants in some expressions.

    It compares checksums, since version counters miss writes through an array that the user has kept.
    """

    def __init__(self, mesh: fd.MeshGeometry, expressions: Sequence[Any]) -> None:
        self._mesh = mesh
        leaves = [leaf for expression in expressions for leaf in data_in(expression)]
        functions = pieces([leaf for leaf in leaves if not isinstance(leaf, fd.Constant)])
        others = [function.function_space().mesh() for function in functions]
        meshes = [mesh, *meshes_of(*expressions), *others]
        coordinates = [other.coordinates for other in meshes if isinstance(other, fd.MeshGeometry)]
        self._coordinates = set(map(id, coordinates))
        self._inputs = {id(leaf): leaf for leaf in coordinates + leaves}
        self._checksums: dict[int, bytes] = {}
        self._changed: set[int] = set()
        self._known: dict[int, tuple[Any, set[int]]] = {}

    def refresh_halos(self) -> None:
        """A write through a kept array leaves the copies on other ranks as they were, and marked as valid."""
        for leaf in self._inputs.values():
            if not isinstance(leaf, fd.Constant):
                refresh_halo(leaf)

    def look(self) -> None:
        """Note what has changed, on any rank, since the last look. At the first, everything has."""
        checksums = {key: _checksum(leaf) for key, leaf in self._inputs.items()}
        changed = np.array([checksums[key] != self._checksums.get(key) for key in checksums])
        self._mesh.comm.Allreduce(MPI.IN_PLACE, changed, op=MPI.LOR)
        self._changed = {key for key, flag in zip(checksums, changed, strict=True) if flag}
        self._checksums = checksums

    @property
    def found_any(self) -> bool:
        return bool(self._changed)

    @property
    def mesh_moved(self) -> bool:
        return not self._coordinates.isdisjoint(self._changed)

    def would_find_mesh_moved(self) -> bool:
        moved = any(_checksum(self._inputs[key]) != self._checksums.get(key) for key in self._coordinates)
        return bool(self._mesh.comm.allreduce(moved, MPI.LOR))

    def affect(self, *expressions: Any) -> bool:
        """Whether the changes found by the last look reach one of `expressions`."""
        return self.mesh_moved or any(not self._changed.isdisjoint(self._leaves(e)) for e in expressions)

    def _leaves(self, expression: Any) -> set[int]:
        if id(expression) not in self._known:  # it is kept, so that no other gets its id
            self._known[id(expression)] = expression, set(map(id, data_in(expression)))
        return self._known[id(expression)][1]


def _checksum(leaf: fd.Function | fd.Cofunction | fd.Constant) -> bytes:
    checksum = hashlib.sha1(usedforsecurity=False)
    for part in leaf.dat:
        checksum.update(np.ascontiguousarray(part.data_ro).data)
    return checksum.digest()
