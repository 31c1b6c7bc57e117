"""1/ρ follows the error, so that PMM keeps up with Newton and a warm start stays warm.

The state equation and the controls' terms are held almost exactly. State bounds have a β of their own
that grows slowly, since their multipliers are measures and their active set moves whenever it does.
"""

import numpy as np

from pmm_petsc.backend.reductions import norms
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.pmm.newton import Outcome
from pmm_petsc.pmm.optimality import Assessment

_PER_ERROR = 0.04  # 1/ρ over the error: the proximal term then leaves less than Newton does
# The same from a near start, if the control has this scaled curvature. A budget on
# Stadler's case then takes 3 Newton steps instead of 4.
_BOLD_PER_ERROR, _STEADYING = 4e-4, 1e-4
_LEAST = 1e-10  # 1/ρ below which round-off spoils the Newton matrix
# 1/ρ over its least after a smoothed path. At 1, GMRES stalls on Maurer and Mittelmann's Neumann control.
_AFTER_SMOOTHING = 100
_RATE = 1e-3  # 1/ρ over the control's curvature, which is the rate of PMM, wherever that is below _LEAST
_EQUATION = 1e4  # β/ρ of the equation, which must hold far better than the optimality conditions
_WARM, _WARM_STATE_BOUNDS = 0.1, 30  # a start this near knows the contact set, and bears this β/ρ on it
_STATE_GROWTH, _LARGEST_STATE_BETA = 5, 1e13
_EASY, _HARD = 3, 10  # Newton steps on a subproblem, and the most by which ρ grows after one that was:
_GROWTH = {"easy": 1000, "middling": 10, "hard": 2}
_BACK_OFF = 4


def exact_penalties(problem: ScaledControl, on_states: float) -> tuple[float, np.ndarray]:
    """1/ρ and β that leave the Newton matrix as it is without them, as far as round-off allows."""
    proximal = _least_proximal(problem)
    return proximal, _beta(problem, proximal, on_states)


def _least_proximal(problem: ScaledControl) -> float:
    return min(_LEAST, _RATE * problem.weakest_curvature or _LEAST)


def _beta(problem: ScaledControl, proximal: float, on_states: float) -> np.ndarray:
    beta = np.full(problem.n + problem.m, _EQUATION)
    np.add(1, problem.curvature, out=beta[problem.x])
    beta /= max(proximal, _LEAST)
    beta[problem.states] = on_states
    if problem.has_many_rows:
        beta[problem.further] = on_states
    return beta


class ControlPenalties:
    def __init__(self, problem: ScaledControl, start: Assessment) -> None:
        self._problem = problem
        self._least = _least_proximal(problem)
        #: Whether it trusts the control's own cost to steady the guesses at the active set.
        self._is_bold = problem.weakest_curvature > _STEADYING and start.residuals.dual < _WARM
        self._is_bold &= not (problem.has_many_rows or problem.has_contact(start.point))
        self.proximal = max(self._per_error * start.distance, self._least)
        cautious = max(self.proximal, _PER_ERROR * start.distance)
        self._state_beta = (1 if start.distance > _WARM else _WARM_STATE_BOUNDS) / cautious

    @property
    def _per_error(self) -> float:
        return _BOLD_PER_ERROR if self._is_bold else _PER_ERROR

    @property
    def beta(self) -> np.ndarray:
        return _beta(self._problem, self.proximal, self._state_beta)

    def restart(self, balance: float) -> None:
        self.proximal = _AFTER_SMOOTHING * self._least

    def back_off(self) -> None:
        self.proximal *= _BACK_OFF
        self._state_beta /= _BACK_OFF

    def update(self, before: Assessment, outcome: Outcome, steps: int) -> None:
        if not outcome.solved:
            if self._is_bold:
                self._is_bold, self.proximal = False, max(self.proximal, _PER_ERROR * before.distance)
            if self.proximal < 1:
                self.back_off()
            return
        wanted = self.proximal / _GROWTH["middling" if steps < _HARD else "hard"]
        if steps <= _EASY:
            wanted = np.clip(
                self._in_step_with(before, outcome.reached), self.proximal / _GROWTH["easy"], wanted
            )
        self.proximal = max(wanted, self._least)
        self._state_beta = min(_STATE_GROWTH * self._state_beta, _LARGEST_STATE_BETA)

    def _in_step_with(self, before: Assessment, now: Assessment) -> float:
        if now.error <= before.error / 2:
            return self._per_error * now.distance
        # The proximal term holds the control back, as where one mode of K⁻¹ dwarfs those that are left.
        size = norms(self._problem.comm, now.point.value[self._problem.controls])[0]
        return _PER_ERROR * min(now.distance, now.dual_norm / size if size else 1.0)
