"""The options of a control solve: those of `pmm_petsc`, and two more."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from pmm_petsc import Settings


class Options:
    """Reads and checks every option, so that a bad one fails before any assembly."""

    def __init__(self, solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> None:
        own = {"pmm_coarse_start": True, "pmm_sqp_max_it": 50}
        self.settings = Settings.read(solver_parameters, options_prefix, extra=own)
        self.coarse_start: bool = self.settings.extra["pmm_coarse_start"]
        self.sqp_max_it: int = self.settings.extra["pmm_sqp_max_it"]

    def announce(self, line: str, comm: MPI.Intracomm) -> None:
        """Show, if the monitor is on, that long work is under way."""
        if self.settings.monitor and comm.rank == 0:
            print(line, flush=True)
