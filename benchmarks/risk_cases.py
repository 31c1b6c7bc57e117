"""Stadler's problem with an uncertain conductivity."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake import cos, dx, grad, inner, pi, sin

from pde_models import ControlProblem, Scenarios
from pde_models.cases import poisson_control_on, unit_mesh


def amplitudes(count: int) -> np.ndarray:
    """ξⱼ = cos(2πi√pⱼ) for the scenarios i = 1, …, count."""
    return np.cos(2 * np.pi * np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5, 7])))


def uncertain(cells: int, count: int, alpha: float, ensemble: fd.Ensemble | None = None) -> ControlProblem:
    mesh = unit_mesh(cells, comm=ensemble.comm if ensemble else fd.COMM_WORLD)
    plain, (a, b) = poisson_control_on(mesh, "stadler"), pi * fd.SpatialCoordinate(mesh)
    xi, kappa = fd.Constant(np.zeros(4)), fd.Function(plain.y.function_space(), name="kappa")
    modes = fd.as_vector([cos(a), cos(b), sin(2 * a) * sin(b), sin(a) * sin(2 * b)])
    (v,), values = plain.F.arguments(), {xi: amplitudes(count), kappa: fd.exp(inner(xi, modes) / 2)}
    F = (kappa * inner(grad(plain.y), grad(v)) - plain.u * v) * dx
    return replace(plain, F=F, scenarios=Scenarios(values, alpha=alpha, ensemble=ensemble))
