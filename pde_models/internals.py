"""Every use of Firedrake's private parts, each with a public way to fall back on."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.domain import extract_domains


def boundary_value(bc: fd.DirichletBC) -> Any:
    """What the user gave as the value. The public `function_arg` may be its interpolant."""
    return bc._original_arg if hasattr(bc, "_original_arg") else bc.function_arg


def unbroken(element: Any) -> Any:
    """What a BrokenElement was made of, and any other element itself."""
    return getattr(element, "_element", element) if isinstance(element, fd.BrokenElement) else element


def parent_of(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """What a Submesh or a VertexOnlyMesh was made from."""
    return getattr(mesh, "_parent_mesh", None) if mesh.topological_dimension == 0 else mesh.submesh_parent


def marks_facets(mesh: fd.MeshGeometry, marker: int, interior: bool) -> bool:
    """Whether it marks any of this kind. Firedrake would warn of an integral over none."""
    plex, facets = mesh.topology_dm, mesh.interior_facets if interior else mesh.exterior_facets
    marked = (
        plex.getStratumIS("Face Sets", marker).indices if plex.getStratumSize("Face Sets", marker) else []
    )
    return bool(mesh.comm.allreduce(np.intersect1d(facets.facets, marked).size))


def refresh_halo(function: fd.Function | fd.Cofunction) -> None:
    """Fetch the ghost values, even if they pass for valid. A component's view cannot fetch its own."""
    for part in function.dat:
        whole = getattr(part, "_parent", part)
        if hasattr(whole, "_data") and not whole._data.flags.writeable:
            continue  # such as the coordinates of a RelabeledMesh, which are a view of another mesh's
        if hasattr(whole, "halo_valid"):
            whole.halo_valid = False
        else:
            _ = whole.data  # has that effect too, but counts as a new version of the data
        _ = whole.data_ro_with_halos


def meshes_between(hierarchy: fd.HierarchyBase, level: int) -> Sequence[fd.MeshGeometry]:
    """Level − 1, this level, and those between that `refinements_per_level` hides."""
    if not hasattr(hierarchy, "_meshes"):
        return hierarchy[level - 1], hierarchy[level]
    steps = hierarchy.refinements_per_level
    return hierarchy._meshes[(level - 1) * steps : level * steps + 1]


def bare_matrix(form: ufl.Form) -> fd.matrix.MatrixBase | None:
    """A matrix for a bilinear form with no entries laid out, or None if Firedrake makes no such thing."""
    try:
        from firedrake.assemble import get_assembler

        return get_assembler(form, mat_type="aij", allocation_integral_types=()).allocate()
    except (ImportError, TypeError):
        return None


def repeated_assembly(form: ufl.BaseForm, **keywords: Any) -> Callable[[], Any]:
    """`assemble(form, **keywords)`, without reading the form again at each call."""
    if isinstance(form, ufl.Form) and not extract_base_form_operators(form):
        with suppress(ImportError, TypeError):
            from firedrake.assemble import get_assembler

            return get_assembler(form, **keywords).assemble
    return partial(fd.assemble, form, **keywords)


def repeated_interpolation(expression: ufl.classes.Expr, function: fd.Function) -> Callable[[], Any]:
    """`function.interpolate(expression)`, likewise. On a small mesh that is nearly all of its time."""
    # Operators must be assembled first, and from another mesh the result may be a new Function.
    own = function.function_space().mesh()
    parent = getattr(own, "_parent_mesh", None)  # of a point cloud, which is filled in place
    is_local = all(mesh is own or mesh is parent for mesh in extract_domains(expression))
    if is_local and not extract_base_form_operators(expression):
        with suppress(ImportError, AttributeError, TypeError):
            from firedrake.interpolation import get_interpolator

            interpolator = get_interpolator(fd.interpolate(expression, function.function_space()))
            return interpolator._get_callable(tensor=function)
    return partial(function.interpolate, expression)
