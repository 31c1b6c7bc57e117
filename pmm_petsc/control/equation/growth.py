"""Plants that are unstable without control, and discounts that make their operator a stable one.

If a free state grows by g, then K has a singular value near 1/g, and a simulation multiplies round-off by g.
The discounted operator has the blocks Kₖⱼ dⱼ/dₖ, so it sees a state that grows like d as a level one. It
stands for K in the units and in the stopping test, never in the problem.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from pmm_petsc.control.equation.state_solver import StateSolver
from pmm_petsc.problem.structure import Entries

#: Growth up to which the plain operator serves. Its square enters the reduced Hessian's condition.
MILD_GROWTH = 30.0
_LARGEST = (
    1e100  # of a response, whose square must be finite; the rest of the growth shows once this has gone
)


def growth(
    comm: MPI.Intracomm,
    sweep: StateSolver,
    steps: Sequence[tuple[StateSolver, float]],
    fields: Sequence[Entries],
    probe: np.ndarray,
) -> np.ndarray:
    """By how much the response to a source has outgrown the sum of its steps' own responses, up to each step.

    That is at most one for a scheme that amplifies nothing, in any units. `steps` has each step's solver and
    factor, and `probe` is a source for one step.
    """
    ratios, factors = [], np.array([factor for _, factor in steps])
    for field in fields:
        source = np.zeros(probe.size)
        source[field] = probe[field]
        own = {solver: solver.solve(source) for solver in dict.fromkeys(solver for solver, _ in steps)}
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            whole = sweep.solve(np.outer(factors, source).ravel()).reshape(len(steps), probe.size)
            sizes = [
                [np.einsum("ki,ki->k", whole[:, part], whole[:, part]) for part in fields],
                [[own[solver][part] @ own[solver][part] for solver, _ in steps] for part in fields],
            ]
            response, first = np.sqrt(comm.allreduce(np.array(sizes)))
            ratio = np.fmin(response / np.cumsum(first, axis=1), _LARGEST)
        ratios.append(np.where(first > 0, ratio, np.inf))
    # A field that a source reaches only through another grows like a power of the time, so the least counts.
    least = np.min(ratios, axis=0)
    return np.maximum.accumulate(np.where(np.isfinite(least), least, 0.0).max(axis=0, initial=1.0))
