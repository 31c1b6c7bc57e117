"""The penalty β of each bound and row and the proximal weight 1/ρ, and how they change."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from pmm_petsc.optimality import Assessment
from pmm_petsc.scaled import ScaledProblem

P = dict(b0=10.0, p0=1e-2, grow=5.0, bmax=1e12, pmin=1e-12, hard=30, sigma=0.1, pde0=0.04, theta=0.25, easy=3, pdes=10, pdeb=1., forcing=0.01, last=0.3, mr=1e-2, lsfrom=0.01, pfail=4, big=1., rmax=1e-6, rmin=1e-10, same=0, patience=20, after=1e5, exact=1e-12, setbacks=2, grt=1e-4, sdec=0.7, dreg=0., floor=1e-3, sb0=1., gy=5., gy1=1., cap=10., ep=1., ey=1., eu=1., catch=0.05, rel=1e-3, abs=1., lsforcing=1e-4)


class Penalties:
    """Larger β and smaller 1/ρ make PMM converge faster and each subproblem harder."""

    def __init__(self, problem: ScaledProblem, start: Assessment) -> None:
        self.problem = problem
        closeness = min(1.0, max(start.error, 1e-4))
        self.proximal = P["p0"] * closeness
        self._penalty = P["b0"] / closeness
        self._largest_ratio = 1e20  # of β to 1/ρ: the condition number of the Newton matrix

    @property
    def beta(self) -> np.ndarray:
        return np.broadcast_to(self._penalty, self.problem.n + self.problem.m)

    def restart(self, balance: float) -> None:
        self._penalty, self.proximal = P["after"] * balance, balance / P["after"]

    def back_off(self) -> None:
        self._penalty, self.proximal = self._penalty / 10, self.proximal * 10
        self._largest_ratio = 10 * self._penalty / self.proximal

    def update(self, before: Assessment, now: Assessment, steps: int, solved: bool) -> None:
        if not solved:
            return
        easy = steps <= P["easy"]
        growth = 2.0 if steps > P["hard"] else P["grow"] * (2 if easy else 1)
        primal, dual, _ = now.residuals
        if (easy or now.primal_norm > P["theta"] * before.primal_norm) and (primal > 1e-4 * dual or self._penalty < 1e6):
            self._penalty = min(self._penalty * growth, P["bmax"])
        if (easy or now.dual_norm > P["theta"] * before.dual_norm) and (dual > 1e-4 * primal or self.proximal > 1e-6):
            self.proximal = max(self.proximal / growth, P["pmin"])
        if (excess := self._penalty / self.proximal / self._largest_ratio) > 1:
            # The side that is further from its goal keeps its gain.
            if primal > dual:
                self.proximal *= excess
            else:
                self._penalty /= excess


class ControlPenalties(Penalties):
    def __init__(self, problem: ScaledProblem, start: Assessment) -> None:
        assert problem.equation is not None
        self.problem, self._states = problem, problem.equation.states
        self.proximal = max(P["pde0"] * min(1.0, start.error), 1e-12)
        self._state_penalty = P["sb0"] / self.proximal
        flattest = -problem.comm.allreduce(-problem.curvature[problem.equation.controls].min(initial=np.inf), MPI.MAX)
        floor = P["floor"] / problem.stiffness ** 2
        self._floor = floor if flattest < floor else 1e-12
        self.proximal = max(self.proximal, self._floor)

    @property
    def beta(self) -> np.ndarray:
        beta = np.concatenate([P["pdeb"] * (1 + self.problem.curvature), np.full(self.problem.m, 1e4)]) / self.proximal
        beta[self.problem.x][self._states] = self._state_penalty
        return beta

    def back_off(self) -> None:
        self.proximal *= 10
        self._state_penalty /= 10

    def update(self, before: Assessment, now: Assessment, steps: int, solved: bool) -> None:
        if not solved:
            self.proximal *= P["pfail"]
            self._state_penalty /= P["pfail"]
            return
        if steps <= P["easy"]:
            wanted = max(self.proximal / 1000, min(self.proximal / P["pdes"], P["pde0"] * now.error))
        else:
            wanted = self.proximal / (P["pdes"] if steps < 10 else 2)
        self.proximal = max(wanted, min(self._floor, self.proximal / 1.5), 1e-10)
        self._state_penalty = min(self._state_penalty * P["gy"] * (P["gy1"] if steps == 1 else 1), 1e13)
