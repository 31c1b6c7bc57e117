"""What a solve takes as its start and gives back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc


class Status(IntEnum):
    """How a solve ended. As with PETSc's converged reasons, positive is success and negative is not."""

    OPTIMAL = 1
    ITERATING = 0
    INFEASIBLE = -1
    UNBOUNDED = -2
    MAX_ITERATIONS = -3
    TIME_LIMIT = -4
    NUMERICAL_ERROR = -5


#: How the `message` of an optimal result starts, if round-off in the data has limited its accuracy.
ROUND_OFF = "round-off"


class Start(NamedTuple):
    """A starting point with estimates of its multipliers, as Vecs or as arrays that every rank holds."""

    x: Any
    y: Any = None
    z: Any = None
    y_hinge: Any = None
    y_terms: Sequence[Any] = ()


class Conflict(NamedTuple):
    """Marks this rank's rows of A, and the bounds of its unknowns, that together cannot be met."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Residuals(NamedTuple):
    """The three relative errors that `pmm_tol` bounds."""

    primal: float
    dual: float
    gap: float


@dataclass
class Counts:
    """PMM iterations, Newton steps, Krylov iterations, preconditioner set-ups, and gradient steps."""

    pmm: int = 0
    newton: int = 0
    krylov: int = 0
    setups: int = 0
    gradient: int = 0  # in the first iteration of a control problem; each costs about one Krylov iteration

    def __add__(self, other: Counts) -> Counts:
        return Counts(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def summary(self, status: Status) -> str:
        return f"{status.name}, {self.newton} Newton steps, {self.krylov} Krylov iterations"


@dataclass
class Iteration:
    """The state after a PMM iteration; counts and seconds run from the start of the solve."""

    number: int
    objective: float
    residuals: Residuals
    counts: Counts
    seconds: float


@dataclass(kw_only=True)
class Result:
    """A solution in the user's units, with c + Qx − A'y + C'y_hinge + (terms) + z = 0 when optimal."""

    status: Status
    objective: float
    x: PETSc.Vec
    y: PETSc.Vec
    y_hinge: PETSc.Vec
    y_terms: tuple[PETSc.Vec, ...]
    z: PETSc.Vec
    certificate: PETSc.Vec | None
    residuals: Residuals
    counts: Counts
    times: dict[str, float]
    history: list[Iteration]
    krylov_method: str = ""  # these two are the ones in use at the end
    preconditioner: str = ""
    #: At least ‖u − u*‖/‖u*‖ for the control, or for x without states. Infinite without strong convexity.
    error_bound: float = math.inf
    message: str = ""  # why the solve ended as it did, and what to do; it may be empty if OPTIMAL
    #: The counts on the coarse meshes that gave the start, coarsest first. `counts` leaves them out.
    levels: list[Counts] = field(default_factory=list)
    conflict: Conflict | None = field(default=None, repr=False)  # what the certificate of INFEASIBLE uses

    def destroy(self) -> None:
        """Free the Vecs now, on every rank together, rather than when they are collected."""
        for vec in (self.x, self.y, self.y_hinge, *self.y_terms, self.z, self.certificate):
            if vec is not None:
                vec.destroy()
