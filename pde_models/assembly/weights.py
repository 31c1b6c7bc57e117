"""The weights of nonsmooth terms at the nodes. One that jumps is integrated, and any other is sampled."""

from typing import Any

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from pde_models.assembly import nodal
from pde_models.assembly.interpolation import interpolation, on_mesh_of
from pde_models.forms.jumps import jumps
from pde_models.forms.parts import entrywise, is_uniform, unrestricted
from pde_models.forms.spaces import argument_space, is_real, linear_space, spread
from pde_models.problem import Nodal
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.reductions import NEGLIGIBLE


def l1_weight(
    l1: Nodal,
    U: WithGeometry,
    where: np.ndarray,
    is_lumped: bool = True,
    measure: Any = ufl.dx,
    name: str = "l1",
) -> np.ndarray:
    """`l1` on the unknowns `where`, checked. It must be zero unless the weights are a lumped mass."""
    U = unrestricted(U)
    if not is_lumped:
        require(
            U.comm,
            not _sampled(name, l1, (U if nodal.is_nodal(U) else linear_space(U)).broken_space()).any(),
            f"the control space {U.ufl_element().shortstr()} has no positive nodal weights, "
            "which the L1 term needs: use CG1 or DG0",
        )
        return np.zeros(np.count_nonzero(where))
    if jumps(l1):
        local, updates = on_mesh_of(name, l1, argument_space(U).broken_space())
        for update in updates:
            update()
        weight = mean_weight(local, U, measure)[where]
    else:
        weight = _sampled(name, l1, U)[where]
    nodal.require_finite(name, weight, l1, U.comm)
    slack = NEGLIGIBLE * nodal.largest_of_each(weight, U.value_size, U.comm)
    require(U.comm, bool(np.all(weight.reshape(-1, U.value_size) >= -slack)), f"{name} must not be negative")
    return np.maximum(weight, 0.0)


def mean_weight(weight: ufl.classes.Expr, V: WithGeometry, measure: Any) -> np.ndarray:
    """∫ weight φ / ∫ φ for each basis function φ. Negative if the weight is so in any part of its support."""
    weight = spread(weight, V)
    negative = entrywise(lambda entry: ufl.min_value(entry, 0.0), weight)
    whole, deficit, mass = (nodal.moments(e, V, measure) for e in (weight, negative, spread(1.0, V)))
    # A basis function of higher degree is negative in places, where the weight may be all that there is.
    whole = np.where(abs(deficit) > NEGLIGIBLE * abs(whole), -abs(deficit), np.maximum(whole, 0.0))
    return np.divide(whole, mass, out=np.zeros(mass.size), where=mass > 0)


def _sampled(name: str, l1: Nodal, V: WithGeometry) -> np.ndarray:
    if is_uniform(l1) or is_real(V):
        return nodal.interpolated(l1, V, name=name)
    return interpolation(name, spread(l1, V), V)()
