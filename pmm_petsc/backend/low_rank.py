"""Nyström's approximation of a positive semidefinite matrix A, from its products with a few vectors."""

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.ksp import Breakdown


def nystrom(comm: MPI.Intracomm, probes: np.ndarray, images: np.ndarray) -> np.ndarray:
    """U' with UU' = AΩ (Ω'AΩ)⁺ Ω'A and orthogonal rows, from this rank's columns of Ω' and (AΩ)'."""
    core = comm.allreduce(probes @ images.T)
    if not np.isfinite(core).all():
        raise Breakdown("its part of low rank is not finite")
    values, vectors = comm.bcast(np.linalg.eigh((core + core.T) / 2))
    kept = values > np.abs(core - core.T).sum() + len(core) * np.finfo(float).eps * values[-1]  # above noise
    modes = (vectors[:, kept] / np.sqrt(values[kept])).T @ images
    return comm.bcast(np.linalg.eigh(comm.allreduce(modes @ modes.T))[1]).T @ modes
