"""The keys of `series` and of scenarios: Functions and Constants that get a value for each stage."""

from collections.abc import Collection, Iterable, Sequence
from itertools import dropwhile
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.forms.parts import data_in, name_of


def key_name(title: str, key: Any, keys: Collection[Any] = ()) -> str:
    """For a message. The title is "series" or "scenarios". A key is known by its place too, among `keys`."""
    own = name_of(key) if isinstance(key, fd.Constant) else repr(key.name())
    if len(keys) > 1:
        own += f" (key {[other is key for other in keys].index(True) + 1} of {len(keys)})"
    return f"the series of {own}" if title == "series" else f"the entry of {own} in scenarios"


def is_written(value: Any) -> bool:
    """In UFL."""
    return isinstance(value, ufl.classes.Expr | ufl.BaseForm)


def is_listed(values: Any) -> bool:
    return isinstance(values, Sequence | np.ndarray) and bool(getattr(values, "ndim", 1))


def require_key(title: str, key: Any) -> None:
    if not isinstance(key, fd.Function | fd.Cofunction | fd.Constant):
        raise ValueError(f"a key of {title} must be a Function or a Constant, not {type(key).__name__}")


def check_value(title: str, keys: Iterable[Any], key: Any, value: Any, solved: Iterable[Any]) -> None:
    """Of one of the keys, if it is written in UFL."""
    if not is_written(value):
        return
    name, leaves = key_name(title, key), data_in(value)
    if any(leaf is other for other in (key, *solved) for leaf in leaves):
        raise ValueError(f"{name} must not depend on its own key, a state or a control")
    if any(leaf is other for other in dropwhile(lambda other: other is not key, keys) for leaf in leaves):
        raise ValueError(f"{name} holds a later key of {title}: put that one first")
    is_form = isinstance(value, ufl.BaseForm)
    if isinstance(key, fd.Cofunction) != is_form and not isinstance(value, fd.Interpolate):
        raise ValueError(f"{name} must hold forms for a Cofunction, and else expressions")
    if isinstance(key, fd.Cofunction):
        if [test.function_space() for test in value.arguments()] != [key.function_space().dual()]:
            raise ValueError(f"{name} must hold forms with one test function, from its space")
    elif value.ufl_shape != key.ufl_shape:
        raise ValueError(f"{name} has the shape {value.ufl_shape}, not {key.ufl_shape}")
