"""What the solver needs of the PETSc build. Every rank has the same build, so all raise alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

_ADVICE = "docs/install.md says how to get one"


def check_scalar_type() -> None:
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise ValueError(
            f"pmm-petsc needs a PETSc with real, double-precision scalars, "
            f"but this one has {scalar}: {_ADVICE}"
        )


def check_packages(options: Mapping[str, Any], prefix: str) -> None:
    """Refuse the options of an inner solver if they ask for a package that this PETSc lacks."""
    for name, value in options.items():
        # Defaults for a kind of preconditioner that the user has replaced are never read.
        unread = name == "pc_factor_mat_solver_type" and options.get("pc_type") not in ("lu", "cholesky")
        unread |= name.startswith("mg_") and options.get("pc_type") != "mg"
        if value in ("hypre", "mumps") and not unread and not PETSc.Sys.hasExternalPackage(value):
            raise ValueError(
                f"this problem needs a PETSc with {value} ({_ADVICE}), or another value for {prefix}{name}"
            )


def check_index_range(name: str, *counts: int) -> None:
    largest, limit = max(counts, default=0), np.iinfo(PETSc.IntType)
    if largest > limit.max:
        raise ValueError(
            f"{name} is too large for PETSc's {limit.bits}-bit indices, which do not reach {largest}: "
            "set PMM_INDICES=64 for run/env, or configure PETSc with --with-64-bit-indices"
        )
