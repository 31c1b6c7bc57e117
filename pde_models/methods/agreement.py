"""The last check of a solve: the user's own forms, assembled at the answer, must agree with the model.

Differences are set against the terms that were summed, component by component, so no unit enters.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.assembly import nodal
from pde_models.assembly.layout import joined
from pde_models.assembly.sources import assembler_of
from pde_models.internals import refresh_halo
from pde_models.methods.given_data import misread_data
from pde_models.methods.model import Model
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.reductions import EPSILON, maxima, totals

_ROUND_OFF = 512 * EPSILON  # of a kernel and a row's sum, beside their terms, with a wide margin
_LONG_SUM = 1e-9  # the same for a sum over all cells, and for terms that cancel unseen inside a kernel
_SHARP = 1e-6  # a comparison of J that allows more than this share of it is backed by one of differences
_FAULT = "assemble({}) differs from the assembled model by {:.1e}, where round-off explains {:.1e}"


def assembled(model: Model, form: ufl.BaseForm, x: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Each stage, and there the value of one of the user's forms. The last stays in y, u."""
    # Firedrake's cache of kernels overlooks its global parameters, unless they are passed.
    assemble = assembler_of(form, form_compiler_parameters=dict(fd.parameters["form_compiler"]))
    for stage in model.fields.visit(x):
        for unknown in model.stage.problem.unknowns.values():
            refresh_halo(unknown)
        yield stage, assemble()


def smooth_costs(model: Model, x: np.ndarray) -> np.ndarray:
    """Of this member's scenarios."""
    values = [float(J) for _, J in assembled(model, model.stage.rows.smooth, x)]
    return np.reshape(values, (-1, model.stages.steps)) @ model.stages.lengths


def disagreement(model: Model, x: np.ndarray, costs: np.ndarray) -> str:
    """What differs, or "" if nothing does. `costs` are the `smooth_costs` at x."""
    fields, comm, objective = model.fields, model.comm, float(model.stages.priorities @ costs)
    states, weights = fields.states, fields.weights
    variation = x.copy()
    variation[states] = nodal.centred(x[states], weights[states], fields.components[0], comm)
    # With random signs, a product shows the size of a row's terms, which may cancel in their sum.
    signs = np.random.default_rng(comm.rank).integers(2, size=x.size, dtype=np.int8) * 2 - 1
    accuracy = max(_LONG_SUM, _geometric_round_off(model))
    return (
        _in_equation(model, x, variation, signs, accuracy)
        or _in_objective(model, x, variation, signs, accuracy, objective)
        or _in_rows(model, x, accuracy)
        or _in_l1_terms(model, x, accuracy)
        or misread_data(model, x, accuracy)
    )


def _in_l1_terms(model: Model, x: np.ndarray, accuracy: float) -> str:
    """The terms such as abs(u) * dx, which have no rows of their own."""
    terms = [term for term in model.stage.rows.terms if term.is_l1 and not term.is_norm]
    if not terms or (weights := model.discretisation.expansion.l1_of_terms) is None:
        return ""
    given = sum(
        model.stages.weight(stage, model.stages.chances) * abs(term.unscaled(value)) @ term.present_scale()
        for term in terms
        for stage, value in assembled(model, term.given[0], x)
    )
    given, held = totals(model.comm, given, weights @ abs(x))
    if (difference := abs(given - held)) <= (allowed := accuracy * held):
        return ""
    return _FAULT.format(" and ".join(term.name for term in terms), difference, allowed)


def _in_rows(model: Model, x: np.ndarray, accuracy: float) -> str:
    for group in model.rows.groups:
        for form, linear in zip(group.group.given, group.linear, strict=True):
            values = group.rows_of(value for _, value in assembled(model, form, x))
            difference = maxima(model.comm, abs(values - linear(x)))[0]
            with borrowed(linear.matrix) as block, block.mapped(np.abs) as sizes:
                # The Dirichlet data are in the offset, where they may cancel.
                terms = sizes.times(np.maximum(abs(x), _spread_over_fields(model, x))) + abs(linear.offset)
            if difference > (allowed := accuracy * maxima(model.comm, terms)[0]):
                return _FAULT.format(group.group.name, difference, allowed)
    return ""


def _spread_over_fields(model: Model, x: np.ndarray) -> np.ndarray:
    """At each state, the largest Dirichlet value of its field."""
    layout, fixed, sizes = model.fields.components[0], model.fields.fixed, np.zeros(x.size)
    sizes[fixed] = x[fixed]
    sizes[: layout.size] = nodal.at_each_node(nodal.largest_of_each(sizes, layout, model.comm), layout)
    return sizes


def _in_equation(
    model: Model, x: np.ndarray, variation: np.ndarray, signs: np.ndarray, accuracy: float
) -> str:
    fields, A, b = model.fields, model.system.A, model.system.b

    def size(rows: np.ndarray) -> np.ndarray:
        rows[fields.dirichlet] = 0.0
        return nodal.largest_of_each(np.nan_to_num(rows, copy=False), fields.components[0], model.comm)

    steps = assembled(model, model.stage.problem.F, x)
    residual = joined([model.stages.weight(stage) * nodal.values(F) for stage, F in steps])
    difference = size(np.nan_to_num(residual, copy=False, nan=np.inf) - times(A, x) + b)
    allowed = accuracy * size(times(A, signs * variation))
    if np.all(difference <= allowed):
        return ""
    # An offset adds round-off alone. A field that is all offset leaves nothing else to measure by.
    rows = size(abs(times(A, signs * x)) + abs(b))
    allowed += np.where(allowed > EPSILON * rows, _ROUND_OFF, accuracy) * rows
    if np.all(difference <= allowed):
        return ""
    worst = np.argmax(difference > allowed)
    return _FAULT.format("F", difference[worst], allowed[worst])


def _in_objective(
    model: Model, x: np.ndarray, step: np.ndarray, signs: np.ndarray, accuracy: float, objective: float
) -> str:
    system, comm = model.system, model.comm
    image = times(system.Q, x)
    sizes = abs(system.c) + abs(times(system.Q, signs * x))
    value, terms = totals(comm, x @ (system.c + image / 2), abs(x) @ sizes)
    terms += abs(system.constant)
    difference, allowed = abs(objective - system.constant - value), accuracy * terms
    if allowed > _SHARP * abs(objective) and difference <= allowed and model.is_linear_quadratic:
        # Under an offset the model's constant cancels its other terms. It drops out of a difference.
        try:
            other = model.stages.priorities @ smooth_costs(model, x - step)
        finally:
            deque(model.fields.visit(x), maxlen=0)
        slope, curvature, cross = totals(
            comm, step @ (system.c + image), step @ times(system.Q, step), abs(step) @ sizes
        )
        difference = abs(other - objective + slope - curvature / 2)
        # The last part is for a J that is itself written as large terms that cancel.
        allowed = accuracy * (abs(other) + abs(objective) + curvature + cross) + 8 * EPSILON * terms
    if difference <= allowed:
        return ""
    return _FAULT.format("J", difference, allowed)


def _geometric_round_off(model: Model) -> float:
    """Small cells far from the origin lose digits in their Jacobians, and not alike in every kernel."""
    mesh, fields = model.problem.mesh, model.stage.fields
    parts = zip(model.stage.forms.states, fields.components[0].parts, strict=True)
    volumes = [part for state, part in parts if nodal.is_nodal(state.function_space())]
    if not volumes:
        return 0.0  # the weights of other elements are no volumes
    width = nodal.largest(1 / fields.weights[volumes[0]], model.comm) ** (-1 / mesh.topological_dimension)
    return 16 * EPSILON * nodal.largest(nodal.values(mesh.coordinates), model.comm) / width
