"""Solves with the state operator alone, for callers who need states or adjoints beside an optimum."""

import numpy as np

from pmm_petsc.backend.krylov import Action, improve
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
        self.has_failed = False
        #: Changes of so much cost about ½.
        self.state_units, controls = x[model.states], x[model.controls]
        self.control_units = controls / np.sqrt(1 + model.lumped[model.controls] * controls**2)

    def solve(self, b: np.ndarray, tolerance: float, negligible: np.ndarray) -> np.ndarray:
        """To a share of b, or to an error as small as `negligible`."""
        model, x = self._model, np.zeros(b.size)
        floor = norms(model.comm, negligible / self.state_units)[0]
        self._improve(
            model.K.times, model.solver.solve, self._row_units, b, x, max(tolerance, _TIGHTEST), floor
        )
        return x

    def solve_adjoint(self, b: np.ndarray, out: np.ndarray, tolerance: float, stages: np.ndarray) -> None:
        """At the marked stages, which nothing may join to the others."""
        assert isinstance(self._model.operator, SteppedOperator)
        (K, sweep), entries = self._model.operator.part(stages), stages.repeat(b.size // stages.size)
        with K:
            x, units = out[entries], self.state_units[entries]
            self._improve(K.transpose_times, sweep.solve_transpose, units, b[entries], x, tolerance, 0.0)
        out[entries] = x

    def _improve(
        self,
        times: Action,
        cycle: Action,
        units: np.ndarray,
        b: np.ndarray,
        x: np.ndarray,
        rtol: float,
        atol: float,
    ) -> None:
        def scaled_times(v: np.ndarray, image: np.ndarray) -> None:
            np.multiply(times(v, image), units, out=image)

        def scaled_cycle(residual: np.ndarray, v: np.ndarray) -> None:
            cycle(np.divide(residual, units, out=residual), v)

        model = self._model
        if not improve(
            model.comm, scaled_times, scaled_cycle, b * units, x, rtol, atol, model.prefix + "check_"
        ).converged:
            self.has_failed = True
