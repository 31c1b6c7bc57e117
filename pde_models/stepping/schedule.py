"""Setting the time, the length of a step and the series to their values at one step."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.forms.constraint import is_number
from pde_models.forms.parts import data_in
from pde_models.forms.spaces import is_real
from pde_models.internals import repeated_interpolation
from pde_models.transient import TransientControlProblem, series_name


class Schedule:
    """Steps count from 0 here."""

    def __init__(self, problem: TransientControlProblem) -> None:
        self._problem = problem
        self._interpolations = {
            key: repeated_interpolation(values, key)
            for key, values in problem.series.items()
            if isinstance(values, ufl.classes.Expr) and not _is_uniform(key)
        }

    def move_to(self, step: int) -> None:
        problem = self._problem
        for clock, value in (
            (problem.time, problem.times[step + 1]),
            (problem.time_step, problem.lengths[step]),
        ):
            if clock is not None:
                clock.assign(float(value))
        problem.at_end.assign(1 / problem.lengths[step] if step == problem.steps - 1 else 0.0)
        for key, values in problem.series.items():
            if key in self._interpolations:
                self._interpolations[key]()
                continue
            if not isinstance(values, ufl.classes.Expr | ufl.Form):
                values = values[step]
                if isinstance(values, ufl.classes.Expr | ufl.BaseForm):
                    problem.check_value(key, values)
            set_value(key, values)


@contextmanager
def data_restored(problem: TransientControlProblem) -> Iterator[None]:
    """On leaving, the user's Constants and Functions get back the values that they have now."""
    saved = [(part, part.data_ro.copy()) for key in problem.moving_data for part in key.dat]
    try:
        yield
    finally:
        for part, values in saved:
            part.data_wo[...] = values


def set_value(key: fd.Function | fd.Cofunction | fd.Constant, value: Any) -> None:
    if _is_uniform(key) or not isinstance(value, ufl.classes.Expr | ufl.BaseForm):
        numbers = _numbers(key, value)
        if _is_uniform(key):
            key.dat.data_wo[...] = numbers.reshape(key.dat.data_ro.shape)
        else:
            key.interpolate(fd.Constant(numbers)) if np.ptp(numbers) > 0 else key.assign(numbers.flat[0])
    elif isinstance(value, fd.Function | fd.Cofunction) and value.function_space() == key.function_space():
        key.assign(value)
    elif isinstance(value, ufl.BaseForm):
        fd.assemble(value, tensor=key)
    else:
        key.interpolate(value)


def _is_uniform(key: Any) -> bool:
    return isinstance(key, fd.Constant) or (isinstance(key, fd.Function) and is_real(key.function_space()))


def _numbers(key: Any, value: Any) -> np.ndarray:
    """A value that does not vary in space, in the shape of its key."""
    shape = getattr(key, "ufl_shape", ())
    if isinstance(value, ufl.classes.Expr):
        reals = [leaf for leaf in data_in(value) if _is_uniform(leaf)]
        value = ufl.replace(value, {f: _literal(f.dat.data_ro.reshape(f.ufl_shape)) for f in reals})
        if not is_number(value):
            raise ValueError(f"{series_name(key)} must not vary in space")
        return np.array([float(value[index] if index else value) for index in np.ndindex(shape)]).reshape(
            shape
        )
    try:
        return np.broadcast_to(np.array(value, dtype=float), shape)
    except (TypeError, ValueError):
        wanted = f"Functions, expressions or numbers of the shape {shape}"
        raise ValueError(f"{series_name(key)} must hold {wanted}, not {type(value).__name__}") from None


def _literal(numbers: np.ndarray) -> ufl.classes.Expr:
    return ufl.as_tensor(numbers.tolist()) if numbers.ndim else ufl.as_ufl(float(numbers))
