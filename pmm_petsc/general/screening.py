"""Finds the unknowns that an L¹ term holds at zero whatever the multipliers are, such as rare features."""

import numpy as np

from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.problem.standard_form import StandardForm


def idle_unknowns(form: StandardForm) -> np.ndarray:
    """Those with |c + G'y| < l1 for every y between the rows' slopes, and no coupling through Q."""
    rows, variables = form.rows, form.variables
    idle = (np.abs(form.c) < variables.right) & (variables.lower <= 0) & (variables.upper >= 0)
    if form.groups is not None or not anywhere(form.comm, idle.any()):
        return np.zeros_like(idle)
    constraints = np.isfinite(rows.lower) | np.isfinite(rows.upper)  # their multipliers have no limit
    with borrowed(form.G) as G, G.mapped(np.abs) as magnitudes:
        largest = np.abs(form.c + G.transpose_times((rows.left + rows.right) / 2))
        largest += magnitudes.transpose_times((rows.right - rows.left) / 2)
        idle &= (largest < variables.right) & (magnitudes.transpose_times(constraints.astype(float)) == 0)
    if form.Q is not None:
        with borrowed(form.Q) as Q, Q.mapped(np.abs) as magnitudes:
            idle &= magnitudes.times(np.ones(idle.size)) <= Q.diagonal()
    return idle
