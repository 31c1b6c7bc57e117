"""Singular operators, such as a Laplacian with natural conditions, and shifts that make them regular.

A shift stands in the preconditioner and in the stopping test, never in the problem.
"""

from collections.abc import Sequence

import numpy as np

from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.reductions import anywhere, maxima, totals, typical
from pmm_petsc.control.equation.state_solver import MatrixSolver
from pmm_petsc.problem.structure import Entries

_SINGULAR = 1e-14  # the image of a null vector, beside the terms of its rows, is no more than round-off
_TRIAL_SHIFT, _LEAST_SHIFT = 1e-9, 1e-7  # of the diagonal: just enough for multigrid, and for a factor
MULTIPLIER_SHIFT = 1e-8  # of a free multiplier's Schur block: enough for a factor, and too little to matter
_PROBES = 4  # random products, whose sum of sizes is never far below that of a row's terms


def annihilates_constant(K: Block, field: Entries, fields: Sequence[Entries]) -> bool:
    comm = K.mat.comm.tompi4py()
    vector, terms, random = np.zeros(K.shape[1]), np.zeros(K.shape[0]), np.random.default_rng(comm.rank)
    vector[field] = 1.0
    image = np.abs(K.times(vector))
    for _ in range(_PROBES):
        vector[field] = random.standard_normal(vector[field].size)
        terms += np.abs(K.times(vector))
        largest_image, largest_terms = maxima(comm, image, terms)
        if largest_image > _TRIAL_SHIFT * largest_terms:
            return False  # the usual case, which one probe shows
    for rows in fields:  # a row whose entries should all be zero holds only the round-off of its neighbours
        terms[rows] += typical(comm, terms[rows])
    return not anywhere(comm, (image > _SINGULAR * terms).any())


def shift_off_constants(K: Block, fields: Sequence[Entries], weights: np.ndarray, prefix: str) -> None:
    """Add a multiple of the lumped mass to a definite K, near its least eigenvalue that is not zero."""
    comm, diagonal = K.mat.comm.tompi4py(), K.diagonal()
    # In these units of mass a typical diagonal entry of each field is one.
    mass = weights * np.divide(*totals(comm, weights.size, weights.sum()))
    for field in fields:
        mass[field] *= typical(comm, diagonal[field]) or 1.0
    sign = -1.0 if totals(comm, np.sign(diagonal).sum())[0] < 0 else 1.0
    K.set_diagonal(diagonal + sign * _TRIAL_SHIFT * mass)
    cycle = MatrixSolver(borrowed(K.mat), prefix, symmetric=True, is_factor=False).set_up()
    mode = np.random.default_rng(comm.rank).standard_normal(mass.size) / np.sqrt(mass)
    for _ in range(2):
        mode = without_mean(K, cycle.solve(mass * without_mean(K, mode, fields, weights)), fields, weights)
    cycle.destroy()
    energy, size = totals(comm, mode @ K.times(mode), mass @ mode**2)
    shift = abs(energy) / size / 2 if 0 < size < np.inf else 0.0
    K.set_diagonal(diagonal + sign * max(shift, _LEAST_SHIFT) * mass)


def without_mean(K: Block, values: np.ndarray, fields: Sequence[Entries], weights: np.ndarray) -> np.ndarray:
    centred = values.copy()
    for field in fields:
        integral, volume = totals(K.mat.comm.tompi4py(), weights[field] @ values[field], weights[field].sum())
        centred[field] -= integral / volume
    return centred
