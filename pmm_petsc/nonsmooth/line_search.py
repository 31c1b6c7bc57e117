"""The exact minimiser along a Newton direction of the subproblem, which is piecewise quadratic."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.reductions import NEGLIGIBLE, total, totals
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point

_LONGEST = 1e6  # further out, the subproblem is as good as unbounded along the direction
_GROWTH, _SHRINKAGE = 4, 8  # of the bracket; each trial costs a pass over the break points
_LEVEL, _MOST_TRIALS = 1e-2, 40  # a curved slope need only fall to this share of its first value
_FEW = 10_000  # break points that are quick to sort


@PETSc.Log.EventDecorator("PMMLineSearch")
def step_length(
    comm: MPI.Intracomm, f: Piecewise, beta: np.ndarray, point: Point, speed: np.ndarray, curvature: float
) -> float:
    """Minimise along the direction in which value + multiplier/β moves at `speed`.

    `curvature` is this rank's share of the smooth part's. Each break point adds β·speed² to it for as
    long as its entry sits there. The slope at 0 is minus the curvature at 0, as for any Newton direction;
    taking it from there rather than from the gradient avoids the cancellation that large penalties cause.
    """
    breaks = f.break_points
    owner = breaks.owner
    rate = (beta * speed)[owner]
    multiplier = point.multiplier[owner] + beta[owner] * (point.value[owner] - breaks.position)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        to_left, to_right = (breaks.left - multiplier) / rate, (breaks.right - multiplier) / rate
    arrive, leave = np.maximum(np.minimum(to_left, to_right), 0.0), np.maximum(to_left, to_right)
    ahead = np.flatnonzero((arrive < leave) & (rate != 0))
    arrive, leave, stiffness = arrive[ahead], leave[ahead], rate[ahead] * speed[owner[ahead]]
    smooth, on_breaks = totals(comm, curvature, (beta * point.active) @ speed**2)

    def slope(length: float) -> float:
        gained = stiffness @ np.maximum(np.minimum(leave, length) - arrive, 0.0)
        return smooth * (length - 1) - on_breaks + total(comm, gained)

    short, long = 0.0, 1.0
    short_slope, long_slope = -smooth - on_breaks, slope(long)
    if not short_slope < 0:
        return 1.0
    while long_slope < NEGLIGIBLE * short_slope and long < _LONGEST:
        short, short_slope, long = long, long_slope, _GROWTH * long
        long_slope = slope(long)
    if long_slope <= 0:
        return long

    # A short step meets few of the break points, and then only those few need sorting.
    while True:
        reached = arrive < long
        arrive, leave, stiffness = arrive[reached], leave[reached], stiffness[reached]
        if short or long < 1 / _LONGEST or total(comm, arrive.size) < _FEW:
            break
        if (shorter_slope := slope(long / _SHRINKAGE)) < 0:
            short, short_slope = long / _SHRINKAGE, shorter_slope
        else:
            long, long_slope = long / _SHRINKAGE, shorter_slope

    # Halve the set of times at which the curvature changes until none is left: then the slope is linear.
    times = np.sort(np.concatenate([arrive, leave]))
    while True:
        times = times[times.searchsorted(short, "right") : times.searchsorted(long, "left")]
        weighted, count = totals(comm, times[times.size // 2] * times.size if times.size else 0.0, times.size)
        middle = weighted / count if count else short
        if not short < middle < long:
            return float(short - short_slope * (long - short) / (long_slope - short_slope))
        if (middle_slope := slope(middle)) < 0:
            short, short_slope = middle, middle_slope
        else:
            long, long_slope = middle, middle_slope


@PETSc.Log.EventDecorator("PMMLineSearch")
def curved_step_length(slope: Callable[[float], float], at_zero: float) -> float:
    """Near the root of a rising slope that is not piecewise linear, by the Illinois method."""
    short, long, slopes, last_side = 0.0, 1.0, [at_zero, now := slope(length := 1.0)], -1
    if not at_zero < 0:
        return length
    while now < _LEVEL * at_zero and long < _LONGEST:
        short, long = long, _GROWTH * long
        slopes = [now, now := slope(length := long)]
    for _ in range(_MOST_TRIALS):
        if abs(now) <= -_LEVEL * at_zero or slopes[1] < 0:
            break
        now = slope(length := short - slopes[0] * (long - short) / (slopes[1] - slopes[0]))
        side = int(now > 0)
        short, long = (short, length) if side else (length, long)
        slopes[1 - side] /= 2 if side == last_side else 1
        slopes[side], last_side = now, side
    return length
