"""Solves with the state operator alone, for callers who need states or adjoints beside an optimum."""

from contextlib import ExitStack

import numpy as np

from pmm_petsc.backend.krylov import improve
from pmm_petsc.backend.reductions import norms
from pmm_petsc.control.equation.time_steps import SteppedOperator
from pmm_petsc.control.model import ControlModel
from pmm_petsc.control.units import field_units

_TIGHTEST = 1e-10  # round-off lets a residual fall no further


class Simulation:
    """In the solver's units K⁻¹ has norm one, so a residual bounds its error. It uses the model's set-up."""

    def __init__(self, model: ControlModel) -> None:
        self._model, (x, self._row_units) = model, field_units(model, model.gains)
        self.is_unstable = model.operator.growth > 1
        #: Whether K is the problem's own, rather than a stand-in for a singular or unstable one.
        self.is_exact = not (model.operator.is_shifted or self.is_unstable)
        #: Changes of so much cost about ½.
        self.state_units, controls = x[model.states], x[model.controls]
        self.control_units = controls / np.sqrt(1 + model.lumped[model.controls] * controls**2)

    def solve(
        self,
        b: np.ndarray,
        out: np.ndarray,
        tolerance: float,
        negligible: np.ndarray | None = None,
        *,
        transpose: bool = False,
        stages: np.ndarray | None = None,
    ) -> bool:
        """To a share of b, or to an error as small as `negligible`. No stage may be joined to one left out."""
        model, entries = self._model, slice(None) if stages is None else stages.repeat(b.size // stages.size)
        rows, units = self._row_units[entries], self.state_units[entries]
        rows, units = (units, rows) if transpose else (rows, units)
        K, solver = model.K, model.solver
        with ExitStack() as cleanup:
            if stages is not None and not stages.all():
                assert isinstance(model.operator, SteppedOperator)
                K, solver = model.operator.part(stages)
                cleanup.callback(K.destroy)
            times, cycle = (
                (K.transpose_times, solver.solve_transpose) if transpose else (K.times, solver.solve)
            )
            floor = 0.0 if negligible is None else norms(model.comm, negligible[entries] / units)[0]
            x = out[entries]
            outcome = improve(
                model.comm,
                lambda v, image: np.multiply(times(v, image), rows, out=image),
                lambda r, v: cycle(np.divide(r, rows, out=r), v),
                b[entries] * rows,
                x,
                max(tolerance, _TIGHTEST),
                floor,
                model.prefix + "check_",
            )
        out[entries] = x
        return outcome.converged
