"""The time that a solve has used, and whether any is left."""

import math
import time

from mpi4py import MPI

from pmm_petsc.backend.reductions import anywhere


class Deadline:
    def __init__(self, comm: MPI.Intracomm, seconds: float) -> None:
        self._comm, self._limit, self._began = comm, seconds, time.perf_counter()

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def has_passed(self) -> bool:
        """Collective, since the ranks' clocks differ."""
        return self._limit < math.inf and anywhere(self._comm, self.elapsed() >= self._limit)
