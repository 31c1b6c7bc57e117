"""The members of an ensemble, among which the scenarios are shared out. Without one there is one member."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from pde_models.assembly import nodal
from pde_models.forms.keys import is_listed
from pde_models.problem import ControlProblem
from pde_models.scenarios import Scenarios
from pmm_petsc.backend.parallel import require


class Members:
    """Each has the whole mesh, with the same part of it on each of its ranks, and a copy of the controls."""

    def __init__(self, problem: ControlProblem) -> None:
        ensemble = problem.scenarios and problem.scenarios.ensemble
        #: All ranks, and those that have this part of the mesh.
        self.world, self.across = problem.world, ensemble.ensemble_comm if ensemble else MPI.COMM_SELF
        self.comm, self.size, self.number = problem.comm, self.across.size, self.across.rank
        self.are_several = self.size > 1
        if self.are_several:
            own = nodal.values(problem.mesh.coordinates)
            message = "the members of the ensemble must have the same mesh, split alike among their ranks"
            require(self.world, np.array_equal(own, self.first(own)), message)
        if problem.scenarios is not None:
            require_alike(self.world, _numbers_of(problem.scenarios))

    def total(self, values: Any, operation: MPI.Op = MPI.SUM) -> Any:
        if not self.are_several:
            return values
        found = np.array(values, dtype=float)
        self.across.Allreduce(MPI.IN_PLACE, found, operation)
        return found[()]

    def first(self, value: Any) -> Any:
        """That of member 0."""
        return self.across.bcast(value) if self.are_several else value

    def any_of(self, message: str) -> str:
        return next(filter(None, self.across.allgather(message)), "") if self.are_several else message

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all members if one does. In the block they must not communicate with each other."""
        try:
            yield
        except Exception as error:
            self.any_of(str(error) if isinstance(error, ValueError) and str(error) else repr(error))
            raise
        if message := self.any_of(""):
            raise ValueError(message)


def require_alike(comm: MPI.Intracomm, numbers: list[Any]) -> None:
    message = "all ranks must give the same scenarios: if they are drawn at random, use one seed"
    own = np.concatenate([np.empty(0), *map(np.ravel, numbers)])
    require(comm, np.array_equal(own, comm.bcast(own), equal_nan=True), message)


def _numbers_of(scenarios: Scenarios) -> list[Any]:
    """Those that do not depend on a rank's part of the mesh."""
    listed = (values for key, values in scenarios.values.items() if isinstance(key, fd.Constant))
    entries = (entry for values in filter(is_listed, listed) for entry in values)
    numbers = (entry for entry in entries if isinstance(entry, Real) or _is_numeric(entry))
    return [scenarios.alpha, scenarios.aversion, scenarios.chances, *numbers]


def _is_numeric(entry: Any) -> bool:
    return isinstance(entry, np.ndarray) and entry.dtype.kind in "iuf"
