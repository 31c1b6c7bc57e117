"""The options of a control solve: those of `pmm_petsc`, and one more."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import firedrake as fd
from mpi4py import MPI

from pmm_petsc import Settings

_STATE = "pmm_state_"


class Options:
    """Reads and checks every option, so that a bad one fails before any assembly."""

    def __init__(
        self,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
        appctx: Mapping[str, Any] | None = None,
        near_nullspace: Any = None,
    ) -> None:
        own = {"pmm_sqp_max_it": 50}
        self.settings = Settings.read(solver_parameters, options_prefix, extra=own)
        self.sqp_max_it: int = self.settings.extra["pmm_sqp_max_it"]
        self.appctx, self.near_nullspace = dict(appctx or {}), near_nullspace
        given = self.settings.options.parameters
        #: Those for Firedrake's solver of the state equation. SQP takes the place of its Newton method.
        self.state_parameters = {
            name.removeprefix(_STATE): value
            for name, value in given.items()
            if name.startswith(_STATE) and not name.startswith(_STATE + "snes_")
        }
        if (self.appctx or near_nullspace is not None) and not self.settings.has_state_options:
            raise ValueError(
                "appctx and near_nullspace are for the solver that the options pmm_state describe"
            )

    def on_coarse_meshes(self, *, has_nullspace: bool) -> "Options":
        """Without the user's state solver, unless it can be made on another mesh."""
        is_portable = all(isinstance(value, Number | str | fd.Constant) for value in self.appctx.values())
        if not self.settings.has_state_options or (
            is_portable and not has_nullspace and self.near_nullspace is None
        ):
            return self
        given = self.settings.options.parameters
        return Options(
            {name: given[name] for name in given if name.startswith("pmm_") and not name.startswith(_STATE)},
            None,
        )

    def announce(self, line: str, comm: MPI.Intracomm) -> None:
        """Show, if the monitor is on, that long work is under way."""
        if self.settings.monitor and comm.rank == 0:
            print(line, flush=True)
