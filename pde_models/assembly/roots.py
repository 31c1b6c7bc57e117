"""A cost on the curl or the divergence alone, as R'R with a few rows of R for each cell."""

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly.sparsity import nodes_of_cells
from pmm_petsc import gram
from pmm_petsc.backend.parallel import local_csr, mat_from_csr
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere


def factored(form: ufl.Form) -> PETSc.Mat | None:
    """The matrix of a symmetric form in H(curl) or H(div), if each cell has a singular, semidefinite one."""
    V, *others = {argument.function_space() for argument in form.arguments()}
    in_cells = all(it.integral_type() in ("cell", "exterior_facet") for it in form.integrals())
    if (
        others
        or not in_cells
        or V.block_size > 1
        or V.ufl_element().sobolev_space not in (ufl.HCurl, ufl.HDiv)
    ):
        return None
    broken = fd.FunctionSpace(V.mesh(), fd.BrokenElement(V.ufl_element()))
    stored = fd.assemble(
        ufl.replace(form, {a: fd.Argument(broken, a.number()) for a in form.arguments()})
    ).petscmat
    nodes, entries = nodes_of_cells(broken), local_csr(stored).tocoo()
    size = nodes.shape[1]
    cell, place = np.divmod(np.argsort(nodes, axis=None), size)
    blocks, columns = np.zeros((*nodes.shape, size)), entries.col - stored.getOwnershipRange()[0]
    blocks[cell[entries.row], place[entries.row], place[columns]] = entries.data
    stored.destroy()
    used = blocks.any(axis=(1, 2))
    values, vectors = np.linalg.eigh(blocks[used])
    noise = NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True)
    if anywhere(V.comm, (values < -noise).any()) or not anywhere(V.comm, (values <= noise).any()):
        return None
    cells, modes = np.nonzero(values > noise)
    rows = np.sqrt(values[cells, modes])[:, None] * vectors[cells, :, modes]
    numbers = V.dof_dset.lgmap.indices[nodes_of_cells(V)[used][cells]]
    starts = np.arange(0, rows.size + 1, size)
    local = sparse.csr_array((rows.ravel(), numbers.ravel(), starts), shape=(len(rows), V.dim()))
    root = mat_from_csr(local, V.node_set.size, V.comm)
    matrix = gram(root)
    root.destroy()
    return matrix
