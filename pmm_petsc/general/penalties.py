"""One β for all bounds and rows. Each of β and ρ grows while its own residual falls slowly."""

import numpy as np

from pmm_petsc.pmm.newton import Outcome
from pmm_petsc.pmm.optimality import Assessment

_FIRST_BETA, _FIRST_PROXIMAL = 10.0, 1e-2  # far from the solution; a nearer start is held more tightly
_NEAREST_START = 1e-4  # a start that seems nearer may still have the wrong active set
_SOFTER = 10  # without a factor there is no smoothed path to fall back on: β/10 and 1/100ρ save steps
_RESTART = 1e5  # β and ρ after the smoothed path, which has all but found the active set
_EASY, _HARD = 3, 30  # Newton steps on a subproblem, and the growth of β and ρ after one that was:
_GROWTH = {"easy": 10, "middling": 5, "hard": 2}
_FAST = 4  # a residual that falls by this factor needs no help
_FAR_AHEAD, _AMPLE = 1e-4, 1e6  # a side this far ahead of the other gains nothing from a larger β or ρ
_LARGEST_BETA, _LEAST_PROXIMAL = 1e16, 1e-14  # beyond these, the data are lost in round-off
_LARGEST_CONDITION = 1e20  # β·ρ; a quasi-definite factor bears more than 1/ε
_BACK_OFF = 10


class GeneralPenalties:
    def __init__(self, size: int, start: Assessment, *, factorised: bool) -> None:
        self._size = size
        distance = max(start.distance, _NEAREST_START)
        self.proximal, self._beta = _FIRST_PROXIMAL * distance, _FIRST_BETA / distance
        if not factorised:
            self.proximal, self._beta = self.proximal / _SOFTER**2, self._beta / _SOFTER
        self._largest_condition = _LARGEST_CONDITION

    @property
    def beta(self) -> np.ndarray:
        return np.broadcast_to(self._beta, self._size)

    def restart(self, balance: float) -> None:
        self._beta, self.proximal = _RESTART * balance, 1 / _RESTART * balance

    def back_off(self) -> None:
        self._beta, self.proximal = self._beta / _BACK_OFF, self.proximal * _BACK_OFF
        self._largest_condition = _BACK_OFF * self._beta / self.proximal

    def update(self, before: Assessment, outcome: Outcome, steps: int) -> None:
        now, easy = outcome.reached, steps <= _EASY
        if not outcome.solved:
            return
        growth = _GROWTH["easy" if easy else "middling" if steps <= _HARD else "hard"]
        primal, dual, _ = now.residuals
        primal_waits = primal <= _FAR_AHEAD * dual and self._beta >= _AMPLE
        dual_waits = dual <= _FAR_AHEAD * primal and self.proximal <= 1 / _AMPLE
        if (easy or now.primal_norm > before.primal_norm / _FAST) and not primal_waits:
            self._beta = min(self._beta * growth, _LARGEST_BETA)
        if (easy or now.dual_norm > before.dual_norm / _FAST) and not dual_waits:
            self.proximal = max(self.proximal / growth, _LEAST_PROXIMAL)
        if (excess := self._beta / self.proximal / self._largest_condition) > 1:
            if primal > dual:
                self.proximal *= excess
            else:
                self._beta /= excess
