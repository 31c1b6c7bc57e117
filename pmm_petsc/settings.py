"""The solver's options: read from PETSc's database once, and checked."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from petsctools import OptionsManager, flatten_parameters

PRECONDITIONERS = ("auto", "diagonal", "triangular", "coupled", "condensed", "stepwise", "normal", "direct")
SCHUR_TYPES = ("multigrid", "hypre", "mumps", "cholesky", "matching")
# A coarse mesh is solved to so much over its states: the next changes the paper's solution by 10/states.
_COARSE_ERROR, _LOOSEST = 2.0, 1e-3
# Options below these prefixes belong to PETSc's own solvers.
_INNER_PREFIXES = tuple(
    f"pmm_{solver}{kind}_"
    for solver in ("", "schur_", "hessian_", "factor_", "coupled_")
    for kind in (("ksp", "pc", "mat", "mg", "sub", "redundant", "telescope") if solver else ("ksp",))
) + ("pmm_state_", "pmm_schur_system_ksp_", "pmm_schur_auxiliary_")


def _flag(value: Any) -> bool:
    word = "true" if value in (None, "") else str(value).lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("true or false")
    return word in ("true", "yes", "on", "1")


def _number(wanted: str, allowed: Callable[[float], bool], kind: type = float) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        try:
            if not isinstance(value, bool) and allowed(float(value)):
                return kind(float(value))
        except (TypeError, ValueError):
            pass
        raise ValueError(wanted)

    return convert


def _one_of(choices: tuple[str, ...]) -> Callable[[Any], str]:
    def convert(value: Any) -> str:
        if str(value).lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return str(value).lower()

    return convert


_count = _number("a whole number, 0 or more", lambda value: value >= 0 and value.is_integer(), int)

_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "pmm_tol": _number("a number between 0 and 1", lambda value: 0 < value < 1),
    "pmm_max_it": _count,
    "pmm_max_time": _number("a number of seconds, 0 or more", lambda value: value >= 0),
    "pmm_monitor": _flag,
    "pmm_converged_reason": _flag,
    "pmm_view": _flag,
    "pmm_coarse_start": _flag,
    "pmm_preconditioner": _one_of(PRECONDITIONERS),
    "pmm_schur_type": _one_of(SCHUR_TYPES),
}


def _convert(name: str, converter: Callable[[Any], Any], value: Any) -> Any:
    try:
        return converter(value)
    except ValueError as wanted:
        raise ValueError(f"{name} must be {wanted}, not {value!r}") from None


@dataclass
class Settings:
    """Options that have been read and checked. Each field is the option of the same name after `pmm_`."""

    options: OptionsManager = field(repr=False)
    tol: float = 1e-6  # bound on the relative primal residual, dual residual and duality gap
    max_it: int = 500  # PMM iterations
    max_time: float = math.inf  # seconds, looked at between Newton steps
    monitor: bool = False
    converged_reason: bool = False
    view: bool = False
    preconditioner: str = "auto"
    schur_type: str | None = None  # of the block-diagonal preconditioner, which naming one selects
    extra: dict[str, Any] = field(default_factory=dict)  # the caller's own options, by name
    coarse_start: bool = True

    @classmethod
    def read(
        cls,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        extra: Mapping[str, bool | int] | None = None,
    ) -> Settings:
        """Read and check the options; `extra` has the default of each flag or count of the caller's own."""
        options = OptionsManager(dict(solver_parameters or {}), options_prefix, default_prefix="pmm_petsc")
        values: dict[str, Any] = dict(extra or {})
        converters = _CONVERTERS | {
            name: _flag if isinstance(values[name], bool) else _count for name in values
        }
        for name, value in options.parameters.items():
            if name in converters:
                values[name] = _convert(f"option {name}", converters[name], value)
                with options.inserted_options():  # mark it as used, for -options_left
                    options.options_object.hasName(options.options_prefix + name)
            elif not name.startswith(_INNER_PREFIXES):
                # The command line is shared with other solvers; the dictionary is ours alone.
                if name.startswith("pmm_") or name in flatten_parameters(dict(solver_parameters or {})):
                    close = difflib.get_close_matches(name, converters, n=1)
                    raise ValueError(
                        f"unknown option {name}" + (f"; did you mean {close[0]}?" if close else "")
                    )
        fields = {name.removeprefix("pmm_"): values[name] for name in _CONVERTERS if name in values}
        settings = cls(options, **fields, extra={name: values[name] for name in extra or ()})
        if settings.schur_type is not None:
            if settings.preconditioner not in ("auto", "diagonal"):
                raise ValueError(
                    f"pmm_schur_type does not apply to pmm_preconditioner {settings.preconditioner}"
                )
            settings.preconditioner = "diagonal"
        return settings

    def limited(self, tolerance: float | None, max_it: int | None, max_time: float | None) -> Settings:
        """These settings with other limits, where those are not None."""
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must be between 0 and 1, not {tolerance!r}")
        given = {"tol": tolerance, "max_it": max_it, "max_time": max_time}
        limits = {
            name: _convert(name, _CONVERTERS[f"pmm_{name}"], v) for name, v in given.items() if v is not None
        }
        return replace(self, **limits)

    def coarse_tolerance(self, states: int) -> float:
        """For a mesh with so many states, whose solution is only a start for the next."""
        return max(self.tol, min(_COARSE_ERROR / states, _LOOSEST))

    @property
    def has_state_options(self) -> bool:
        return self.has_options("state")

    def has_options(self, solver: str) -> bool:
        return any(name.startswith(f"pmm_{solver}_") for name in self.options.parameters)

    @property
    def prefix(self) -> str:
        return f"{self.options.options_prefix}pmm_"
