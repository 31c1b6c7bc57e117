"""The least eigenvalue of Q, scaled to a unit diagonal so that the units of the unknowns do not matter."""

import numpy as np

from pmm_petsc.backend.factor import Factor
from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, maxima, norms, total
from pmm_petsc.problem.standard_form import StandardForm

_INVERSE_ITERATIONS = 4  # the order of magnitude is enough, and a null vector shows after one


def least_eigenvalue(form: StandardForm, prefix: str) -> float:
    """An estimate, which is zero unless Q is positive definite beyond round-off."""
    comm = form.comm
    if form.Q is None:
        return 0.0
    with borrowed(form.Q) as Q:
        diagonal = Q.diagonal()
        if anywhere(comm, (diagonal <= 0).any()):
            return 0.0
        scale = diagonal**-0.5
        with Q.mapped(np.abs) as magnitudes:
            gershgorin = 2 - maxima(comm, scale * magnitudes.times(scale))[0]
        if gershgorin > NEGLIGIBLE:
            return float(gershgorin)
        factor = Factor(Block(Q.scaled(scale, scale)), prefix, pivoting=0.0)
    try:
        factor.set_up()
    except Breakdown:
        least = 0.0
    else:
        image = np.random.default_rng(comm.rank).standard_normal(scale.size)
        for _ in range(_INVERSE_ITERATIONS):
            vector = image / norms(comm, image)[0]
            image = factor.solve(vector)
        least = total(comm, vector @ image) / total(comm, image @ image)
    factor.destroy()
    return least if least > NEGLIGIBLE else 0.0
