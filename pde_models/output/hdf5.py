"""A CheckpointFile that finds a full disk before HDF5 does.

After a failed write, parallel HDF5 leaves some ranks waiting and cannot close the file. So each write first
takes its space, by an upper bound. HDF5 gives back what is left over when it flushes.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.files import reserve, writing

_INDEX, _VALUE = np.dtype(PETSc.IntType).itemsize, np.dtype(PETSc.ScalarType).itemsize
# Bytes of HDF5's own records, set by meshes of a few cells, whose files hold little else.
# The first is for any write, and for closing the file after it.
_RECORDS, _RECORDS_OF_MESH, _RECORDS_OF_TAG = 48_000, 80_000, 6_000
_SECTION, _TOPOLOGY = 3, 20  # indices for each point of a mesh, the latter without cones and labels


class ReservingFile(fd.CheckpointFile):
    """A new file `draft`, with the mesh in it. Errors name `path`, and are ValueErrors on every rank."""

    def __init__(self, draft: str, path: Path, mesh: fd.MeshGeometry) -> None:
        self._draft, self._path, self.comm = Path(draft), path, mesh.comm
        self._points = mesh.comm.allreduce(mesh.topology_dm.getChart()[1])
        size = _bytes_of_mesh(mesh, self._points)
        with writing(path, self.comm):
            reserve(self._draft, size + _RECORDS, self.comm)
        super().__init__(draft, "w", comm=mesh.comm)  # empties the file, so that the space is free again
        try:
            self._reserve(size)
        except ValueError:
            self.close()
            raise
        self.save_mesh(mesh)

    def save_function(self, f: fd.Function, *arguments: Any, **keywords: Any) -> None:
        """Firedrake calls this again for each part, and for the larger Function that may stand in for `f`."""
        V = f.function_space()
        self._reserve(_VALUE * V.dim() + _INDEX * _SECTION * self._points * len(V) + _RECORDS * (len(V) - 1))
        super().save_function(f, *arguments, **keywords)

    def save_header(self, group: str, header: Mapping[str, Any]) -> None:
        self._reserve(len(str(header).encode()))
        self.require_group(group)
        for key, value in header.items():
            self.set_attr(group, key, value)

    def _reserve(self, size: int) -> None:
        self.h5pyfile.flush()
        with writing(self._path, self.comm):
            reserve(self._draft, size + _RECORDS, self.comm)


def _bytes_of_mesh(mesh: fd.MeshGeometry, points: int) -> int:
    plex = mesh.topology_dm
    labels = map(plex.getLabelName, range(plex.getNumLabels()))
    sizes = {(name, tag): plex.getStratumSize(name, tag) for name in labels for tag in _tags(plex, name)}
    tags, tagged = set(mesh.comm.allreduce(list(sizes))), mesh.comm.allreduce(sum(sizes.values()))
    indices = (_TOPOLOGY + 2 * plex.getDimension()) * points + tagged
    # PETSc stores coordinates of its own, and an extruded mesh may have radial ones.
    values = 2 * mesh.coordinates.function_space().dim()
    return _INDEX * indices + _VALUE * values + _RECORDS_OF_TAG * len(tags) + _RECORDS_OF_MESH


def _tags(plex: PETSc.DMPlex, label: str) -> list[int]:
    found = plex.getLabelIdIS(label)
    tags = found.indices.tolist()
    found.destroy()
    return tags
