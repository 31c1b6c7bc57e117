"""Timing of a solve, with form compilation and assembly kept apart."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from mpi4py import MPI
from petsc4py import PETSc


class Clock:
    """Starts when it is made."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._start, self._assembly = comm, perf_counter(), 0.0

    @contextmanager
    def assembling(self) -> Iterator[None]:
        start = perf_counter()
        try:
            with PETSc.Log.Event("ControlAssembly"):
                yield
        finally:
            self._assembly += perf_counter() - start

    def times(self) -> dict[str, float]:
        """The seconds so far, the same on every rank: those of the rank that has spent longest assembling."""
        assembly, total = self._comm.allreduce((self._assembly, perf_counter() - self._start), max)
        return {"assembly": assembly, "solve": total - assembly}
