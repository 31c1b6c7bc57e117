"""Checks of users' data. They look at one rank's part: run them inside `parallel.shared_errors`."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.parallel import Layout, with_infinities
from pmm_petsc.backend.tiles import tiling_of
from pmm_petsc.problem.structure import check_structure
from pmm_petsc.problem.terms import Absolute, Maximum

MATRIX_FREE_TYPES = ("python", "shell", "mffd", "schurcomplement")


def same_ranks(first: MPI.Intracomm, second: MPI.Intracomm) -> bool:
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


def check_petsc_object(name: str, value: PETSc.Object, expected: Any, comm: MPI.Intracomm) -> None:
    if not isinstance(value, expected):
        raise ValueError(f"{name} must be of type {expected.__name__}, not {type(value).__name__}")
    if not value or value.getType() is None:
        raise ValueError(f"{name} has been destroyed or was never set up")
    if not same_ranks(value.comm.tompi4py(), comm):
        raise ValueError(f"{name} is on another communicator than the rest of the problem")
    if isinstance(value, PETSc.Mat):
        if value.getType() in MATRIX_FREE_TYPES and not tiling_of(value):
            raise ValueError(f"{name} must store its entries, but has the matrix-free type {value.getType()}")
        if not value.isAssembled():
            raise ValueError(f"{name} is not assembled")


def check_prolongations(matrices: tuple[Any, ...], comm: MPI.Intracomm) -> None:
    for level, matrix in enumerate(matrices):
        name = f"prolongations[{level}]"
        check_petsc_object(name, matrix, PETSc.Mat, comm)
        if matrix.getType() not in ("seqaij", "mpiaij"):
            raise ValueError(f"{name} must be an AIJ matrix, not {matrix.getType()}")
        if matrix.getSize()[1] == 0:
            raise ValueError(f"{name} has no columns")
        if level and matrix.getLocalSize()[1] != matrices[level - 1].getLocalSize()[0]:
            raise ValueError(f"the columns of {name} must be the rows of the one before it")


def uses_every_column(matrix: PETSc.Mat) -> bool:
    """Whether none of this rank's columns is zero. Collective, so not for use inside `shared_errors`."""
    sums, weights = matrix.createVecs()
    weights.setRandom()  # so that no sum cancels
    matrix.multTranspose(weights, sums)
    answer = bool(sums.array_r.all())
    sums.destroy()
    weights.destroy()
    return answer


def check_entries(name: str, values: np.ndarray, valid: np.ndarray, rule: str, layout: Layout) -> None:
    """Name the first entry that is not `valid`, by its global index."""
    if not valid.all():
        index = np.argmin(valid)
        entry = f"entry {layout.start + index}" if values.ndim else "it"
        value = values.flat[index]
        raise ValueError(f"{name} must be {rule}, but {entry} is {'NaN' if np.isnan(value) else value}")


def check_finite(name: str, values: np.ndarray, layout: Layout) -> None:
    check_entries(name, values, np.isfinite(values), "finite", layout)


def checked_vector(name: str, values: np.ndarray, layout: Layout, infinity: float) -> np.ndarray:
    """Check the values of the argument `name`, and make its bounds from `infinity` up infinite."""
    if name in ("lower", "b_lower", "upper", "b_upper"):
        sign, rule = (1, "finite or -inf") if name.endswith("lower") else (-1, "finite or +inf")
        check_entries(name, values, sign * values < infinity, rule, layout)
        return values if infinity == np.inf else with_infinities(values)
    check_finite(name, values, layout)
    if name == "b":
        check_entries(name, values, abs(values) < infinity, f"finite (below {infinity})", layout)
    elif name == "groups":
        is_label = (values == values.round()) & (values >= -1) & (values < layout.size)
        check_entries(name, values, is_label, f"whole numbers from -1 to {layout.size - 1}", layout)
    elif name in ("l1", "group_l1"):
        check_entries(name, values, values >= 0, "non-negative", layout)
    elif name == "weights":
        check_entries(name, values, values > 0, "positive", layout)
    return values


def check_order(prefix: str, lower: np.ndarray, upper: np.ndarray, layout: Layout) -> None:
    crossed = lower > upper
    if crossed.any():
        index = np.argmax(crossed)
        low, high = (bound.flat[index] for bound in np.broadcast_arrays(lower, upper))
        where = f" at entry {layout.start + index}" if crossed.ndim else ""
        raise ValueError(f"crossed bounds: {prefix}lower exceeds {prefix}upper{where} ({low} > {high})")


def check_presence(given: dict[str, Any], held: dict[str, Any], layouts: dict[str, Layout]) -> None:
    """Check that no argument is missing or left over, given those that the problem already holds."""
    present = {name for name, value in (held | given).items() if value is not None}
    if "c" not in present or "x" not in layouts or layouts["x"].size == 0:
        raise ValueError("c must be a vector with at least one entry")
    if given.get("b") is not None and any(given.get(name) is not None for name in ("b_lower", "b_upper")):
        raise ValueError("give either b, or b_lower and b_upper, not both")
    for matrix, vectors in {"A": ("b", "b_lower", "b_upper"), "C": ("d",)}.items():
        if matrix in present:
            continue
        has_rows = matrix in layouts and layouts[matrix].size > 0
        for name in vectors:
            if given.get(name) is not None and (has_rows or getattr(given[name], "ndim", 1) == 0):
                raise ValueError(f"{name} is given without {matrix}")
        if has_rows:
            raise ValueError(f"{matrix} cannot be removed from a problem")
    if "terms" in given:
        _check_terms(given, held)


def _check_terms(given: dict[str, Any], held: dict[str, Any]) -> None:
    kinds = given["terms"]
    if held and len(kinds) != len(held["terms"]):
        raise ValueError(f"terms has {len(kinds)} items, but the problem has {len(held['terms'])}")
    for index, kind in enumerate(kinds):
        if not issubclass(kind, Absolute | Maximum):
            raise ValueError(f"terms[{index}] must be an Absolute or a Maximum, not {kind.__name__}")
    for name, value in given.items():
        if "].C" in name and value is None:
            raise ValueError(f"{name} must be a matrix, not None")


def check_consistency(data: dict[str, Any], layouts: dict[str, Layout]) -> None:
    """Check what ties the distributed arguments to each other."""
    if layouts["A"].size and data["b_lower"] is None and data["b_upper"] is None:
        raise ValueError("A is given without b, b_lower or b_upper")
    for prefix, axis in (("", "x"), ("b_", "A")):
        lower, upper = data[f"{prefix}lower"], data[f"{prefix}upper"]
        if lower is not None and upper is not None:
            check_order(prefix, lower, upper, layouts[axis])
    if (data["groups"] is None) != (data["group_l1"] is None):
        raise ValueError("groups and group_l1 must be given together")
    check_structure(data, layouts)
