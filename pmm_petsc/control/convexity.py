"""A share γ of its diagonal that the control's cost is sure to have: x'Qx ≥ γ Σ Cᵢᵢ uᵢ² for all x."""

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.krylov import Krylov
from pmm_petsc.backend.lanczos import least_eigenvalue
from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, totals
from pmm_petsc.control.equation.hessian import hessian_solver
from pmm_petsc.control.equation.operator import smooth_probe

_MOST_STEPS = {"control": 30, "whole": 400}  # multigrid can take over on the control's block alone
_INVERSE_STEPS, _INVERSE_TOLERANCE, _SAFETY = 4, 1e-3, 2  # inverse iteration ends within a factor of two


def strong_convexity(C: Block, coupled: PETSc.Mat | None, known: float, prefix: str) -> float:
    """γ, or 0 if none is seen. `coupled` is Q if that has cross terms, and `known` is a γ for all x."""
    if anywhere(C.mat.comm.tompi4py(), not (C.diagonal() > 0).all()):
        return 0.0
    if known:
        return known
    if coupled is not None:  # the state can cancel a part of the control's cost
        with borrowed(coupled) as Q:
            return _by_lanczos(Q, _MOST_STEPS["whole"])
    return _by_lanczos(C, _MOST_STEPS["control"]) or _by_inverse_iteration(C, prefix)


def _by_lanczos(block: Block, most_steps: int) -> float:
    comm, diagonal = block.mat.comm.tompi4py(), block.diagonal()
    scale = np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros(diagonal.size), where=diagonal > 0)
    start, work = np.random.default_rng(comm.rank).uniform(-1, 1, scale.size) * (scale > 0), diagonal

    def multiply(vector: np.ndarray, out: np.ndarray) -> None:
        block.times(np.multiply(scale, vector, out=work), out)
        out *= scale

    return float(least_eigenvalue(comm, multiply, start, most_steps).at_least)


def _by_inverse_iteration(C: Block, prefix: str) -> float:
    """For a cost on the control's gradient, whose least mode is smooth."""
    comm = C.mat.comm.tompi4py()
    diagonal = C.diagonal()
    cycle, work = hessian_solver(C, prefix), np.empty(diagonal.size)
    cycle.shift(shift := NEGLIGIBLE * diagonal)

    def shifted(x: np.ndarray, out: np.ndarray) -> None:
        C.times(x, out)
        out += np.multiply(shift, x, out=work)

    options = {"ksp_type": "cg", "ksp_max_it": 100}
    krylov = Krylov(comm, diagonal.size, shifted, cycle.solve, prefix + "convexity_", options)
    mode, quotient = smooth_probe(comm, diagonal.size) / np.sqrt(diagonal), 0.0
    for _ in range(_INVERSE_STEPS):
        converged = krylov.solve(diagonal * mode, mode, _INVERSE_TOLERANCE).converged
        energy, size = totals(comm, mode @ C.times(mode), diagonal @ mode**2)
        quotient = energy / size if converged and size > 0 else 0.0
        if quotient <= NEGLIGIBLE:
            break
        mode /= np.sqrt(size)
    krylov.destroy()
    cycle.destroy()
    return float(quotient / _SAFETY) if quotient > NEGLIGIBLE else 0.0
