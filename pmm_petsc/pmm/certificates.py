"""Proofs of infeasibility and unboundedness, read from the drift of the PMM iterates and then checked."""

from dataclasses import replace

import numpy as np

from pmm_petsc.backend.reductions import maxima, total, totals
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.problem.standard_form import StandardForm, piecewise

# A proof must hold for all points up to this many times the size of the data and of the iterate. As that
# size is an estimate, what should be zero in the proof must also be round-off beside its own terms.
_REACH = 1e8
_ROUND_OFF = 1e-10


def farkas_multiplier(problem: ScaledProblem, before: Point, after: Point) -> np.ndarray | None:
    return farkas_proof(problem, (after.multiplier - before.multiplier)[problem.rows], after)


def farkas_margin(problem: ScaledProblem, y: np.ndarray, z: np.ndarray) -> float:
    """Positive if these multipliers would prove infeasibility, given that G'y + z = 0."""
    f = problem.piecewise
    return -total(problem.comm, f[problem.rows].support(y)[1].sum() + f[problem.x].support(z)[1].sum())


def farkas_proof(
    problem: ScaledProblem, y: np.ndarray, near: Point, entries: float = 1.0
) -> np.ndarray | None:
    """y in the user's units, if the bounds on the rows cap y'Gx below the least that the bounds on x allow.

    `entries` is the size of those of the scaled G, by which round-off in G'y exceeds that in y.
    """
    y, row_support = problem.piecewise[problem.rows].support(y)
    Gty = problem.products(np.zeros(problem.n), y).Gty
    z, box_support = problem.piecewise[problem.x].support(-Gty)
    contradiction, size, defect = totals(
        problem.comm,
        -row_support.sum() - box_support.sum(),
        np.abs(row_support).sum() + np.abs(box_support).sum(),
        np.abs(Gty + z) @ (1 + np.abs(near.value[problem.x])) / entries,
    )
    proven = contradiction > _ROUND_OFF * size + _REACH * defect
    if proven:
        largest_defect, length = maxima(problem.comm, np.abs(Gty + z), np.abs(y))
        proven = largest_defect <= _ROUND_OFF * length * entries
    return -(y / problem.value_unit()[problem.rows])[problem.form.blocks[0]] if proven else None


def descent_ray(problem: ScaledProblem, before: Point, after: Point) -> np.ndarray | None:
    """A direction that no bound or row stops, without curvature, along which the objective falls."""
    drift = (after.value - before.value)[problem.x]
    ray = drift - problem.piecewise[problem.x].support(drift)[0]
    length = maxima(problem.comm, np.abs(ray))[0]
    ray[np.abs(ray) < _ROUND_OFF * length] = 0.0
    Qd, _, Gd = problem.products(ray, np.zeros(problem.m))
    blocked = problem.piecewise[problem.rows].support(Gd)[0]
    growth = problem.piecewise.growth(np.concatenate([ray, Gd])).sum()
    growth += 0.0 if problem.groups is None else problem.groups.norms(ray).sum()
    descent, size = totals(problem.comm, -problem.c @ ray - growth, np.abs(problem.c) @ np.abs(ray) + growth)
    curved, stopped, terms = maxima(
        problem.comm, np.abs(Qd), np.abs(blocked), problem.hessian_diagonal * np.abs(ray)
    )
    proven = descent > _ROUND_OFF * size + _REACH * (curved + stopped)
    proven &= curved <= _ROUND_OFF * terms and stopped <= _ROUND_OFF * length
    return ray * problem.value_unit()[problem.x] if proven else None


def without_objective(form: StandardForm) -> StandardForm:
    def box(f: Piecewise) -> Piecewise:
        return piecewise(f.kink.size, lower=f.lower, upper=f.upper)

    variables, rows = box(form.variables), box(form.rows)
    return replace(form, c=np.zeros_like(form.c), Q=None, groups=None, variables=variables, rows=rows)
