"""The penalty β of each bound and row and the proximal weight 1/ρ, and how they change."""

from __future__ import annotations

import numpy as np

from pmm_petsc.optimality import Assessment
from pmm_petsc.scaled import ScaledProblem

P = dict(b0=10.0, p0=1e-2, grow=5.0, bmax=1e10, pmin=1e-10, hard=30, sigma=0.1, pde0=0.04, guess=0, pshrink=10, theta=0.25, easy=3, pdes=10, pdeb=1., stateb=1., forcing=0.03, rowwise=0, pfail=4, big=1., rmax=1e-6, rmin=1e-10, same=0, patience=20, after=1e5)


class Penalties:
    """Larger β and smaller 1/ρ make PMM converge faster and each subproblem harder."""

    def __init__(self, problem: ScaledProblem, start: Assessment) -> None:
        self.problem = problem
        closeness = min(1.0, max(start.error, 1e-4))
        self.proximal = P["p0"] * closeness
        self.beta = np.full(problem.n + problem.m, P["b0"] / closeness)
        self._last = start

    def restart(self, now: Assessment, balance: float) -> None:
        self._last = now
        self.beta = np.full_like(self.beta, P["after"] * balance)
        self.proximal = balance / P["after"]

    def guess_weights(self) -> np.ndarray:
        return np.ones_like(self.beta)

    def update(self, now: Assessment, steps: int, solved: bool, change: np.ndarray) -> None:
        last, self._last = self._last, now
        if not solved:
            return
        grow = P["grow"] * (2 if steps <= P["easy"] else 1)
        if steps > P["hard"]:
            grow = 2.0
        if now.primal_norm > P["theta"] * last.primal_norm or steps <= P["easy"]:
            self.beta = np.minimum(self.beta * grow, P["bmax"])
        if now.dual_norm > P["theta"] * last.dual_norm or steps <= P["easy"]:
            self.proximal = max(self.proximal / grow, P["pmin"])


class ControlPenalties(Penalties):
    def __init__(self, problem: ScaledProblem, start: Assessment) -> None:
        self.problem = problem
        self._curvature = problem.curvature
        self._set(P["pde0"] * min(1.0, start.error))

    def _set(self, proximal: float) -> None:
        problem = self.problem
        self.proximal = max(proximal, 1e-12)
        self.beta = np.concatenate([P["pdeb"] * (1 + self._curvature), np.full(problem.m, 1e4)]) / self.proximal

    def guess_weights(self) -> np.ndarray:
        return np.concatenate([self._curvature + self.proximal, np.ones(self.problem.m)])

    def update(self, now: Assessment, steps: int, solved: bool, change: np.ndarray) -> None:
        if not solved:
            self._set(self.proximal * P["pfail"])
        elif steps <= P["easy"]:
            self._set(max(self.proximal / 1000, min(self.proximal / P["pdes"], P["pde0"] * now.error)))
        else:
            self._set(self.proximal / (P["pdes"] if steps < 10 else 2))
