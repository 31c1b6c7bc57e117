"""A share γ of its diagonal that the control's cost is sure to have: x'Qx ≥ γ Σ Cᵢᵢ uᵢ² for all x."""

import numpy as np

from pmm_petsc.backend.krylov import Krylov
from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, totals
from pmm_petsc.control.preconditioners.hessian import HessianSolver
from pmm_petsc.control.state_equation import StateEquation
from pmm_petsc.problem.convexity import ritz_values

# After k Lanczos steps the least Ritz value is within about 2/k² of the spectrum's width from its end. It
# is trusted once that is a third of the value: after 7 to 11 steps for a mass matrix.
_RESOLUTION, _TRUSTED = 2.0, 1 / 3
_MOST_STEPS = {"control": 30, "whole": 400}  # multigrid can take over on the control's block alone
_INVERSE_STEPS, _INVERSE_TOLERANCE, _SAFETY = 4, 1e-3, 2  # inverse iteration ends within a factor of two


def strong_convexity(equation: StateEquation) -> float:
    """γ, or 0 if the objective is not seen to be strongly convex in the control."""
    if equation.Q is None or anywhere(equation.comm, not (equation.C.diagonal() > 0).all()):
        return 0.0
    with borrowed(equation.Q) as Q:
        control = np.zeros(Q.shape[0])
        control[equation.controls] = equation.smooth_probe(equation.C.shape[0])
        if anywhere(equation.comm, Q.times(control)[equation.states].any()):
            return _by_lanczos(Q, _MOST_STEPS["whole"])  # the state can cancel a part of the control's cost
    return _by_lanczos(equation.C, _MOST_STEPS["control"]) or _by_inverse_iteration(equation)


def _by_lanczos(block: Block, most_steps: int) -> float:
    comm, diagonal = block.mat.comm.tompi4py(), block.diagonal()
    scale = np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros(diagonal.size), where=diagonal > 0)
    start, work = np.random.default_rng(comm.rank).uniform(-1, 1, scale.size) * (scale > 0), diagonal

    def multiply(vector: np.ndarray, out: np.ndarray) -> None:
        block.times(np.multiply(scale, vector, out=work), out)
        out *= scale

    for steps, (values, is_whole) in zip(
        range(1, most_steps), ritz_values(comm, multiply, start), strict=False
    ):
        margin = 0.0 if is_whole else _RESOLUTION * values[-1] / steps**2
        if margin <= _TRUSTED * values[0]:
            return float(values[0] - margin) if values[0] > NEGLIGIBLE else 0.0
    return 0.0


def _by_inverse_iteration(equation: StateEquation) -> float:
    """For a cost on the control's gradient, whose least mode is smooth."""
    C, comm = equation.C, equation.comm
    diagonal = C.diagonal()
    cycle = HessianSolver(C, equation.prefix)
    cycle.shift(NEGLIGIBLE * diagonal)
    options = {"ksp_type": "cg", "ksp_max_it": 100}
    krylov = Krylov(
        comm, diagonal.size, cycle.block.times, cycle.solve, equation.prefix + "convexity_", options
    )
    mode, quotient = equation.smooth_probe(diagonal.size) / np.sqrt(diagonal), 0.0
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
