"""The Dirichlet conditions of a state, whose values may be affine in the controls."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_type

from pde_models.assembly import nodal
from pde_models.assembly.chain import interpolation_matrix
from pde_models.assembly.interpolation import interpolation, is_broken
from pde_models.assembly.layout import Layout, side_by_side
from pde_models.forms.parts import renamed, terminals
from pde_models.forms.sampling import differs_by_cell
from pde_models.forms.spaces import argument_space
from pde_models.internals import boundary_value, marks_facets
from pde_models.problem import ControlProblem
from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.parallel import local_csr, mat_from_csr
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, typical


class Dirichlet:
    """Where conditions meet, the last one holds, as in Firedrake."""

    def __init__(self, problem: ControlProblem) -> None:
        V, self._y, self.comm = problem.y.function_space(), problem.y, problem.comm
        self._scratch, self._bcs = fd.Function(V), list(problem.bcs)
        self._controls: Sequence[fd.Function] = ()
        #: For each condition that a control drives, the derivative of its value by each control, or None.
        self.slopes: dict[int, list[ufl.classes.Expr | None]] = {}
        for number, bc in enumerate(problem.bcs):
            if problem.is_driven(bc):
                self._drive(number, problem)
        self._updates: list[Callable[[], None]] = []
        self._bcs = list(map(self._settled, self._bcs))
        owner, self._covered = np.full(nodal.values(problem.y).size, -1), {}
        for number, bc in enumerate(self._bcs):
            nodal.fill(self._scratch, np.ones(owner.size))
            bc.zero(self._scratch)
            covered = np.flatnonzero(nodal.values(self._scratch) == 0)
            owner[covered] = number
            if number in self.slopes:
                self._covered[number] = covered
        self._holds = {number: owner[covered] == number for number, covered in self._covered.items()}
        #: The states with Dirichlet values, which are also their rows of the state equation.
        self.rows = np.flatnonzero((owner >= 0) | nodal.restricted_nodes(V))
        #: Those of them that follow a control.
        self.driven = self.rows[np.isin(owner[self.rows], list(self.slopes))]

    def values(self, controls: np.ndarray) -> np.ndarray:
        """With the data as they are now. Restricted nodes without a condition keep the values in y."""
        if self.slopes:
            nodal.fill(self._controls, controls)
        if nodal.is_restricted(self._y.function_space()):
            nodal.fill(self._scratch, nodal.values(self._y))
        for update in self._updates:
            update()
        # A condition ties the Function that it is applied to into a reference cycle, so use this one alone.
        for bc in self._bcs:
            bc.apply(self._scratch)
        return nodal.values(self._scratch)[self.rows]

    def matrix(self, numbers: Sequence[int]) -> PETSc.Mat:
        """The derivative of the states' Dirichlet values by all unknowns of these controls' spaces."""
        states, sizes = nodal.values(self._y).size, [nodal.values(self._controls[k]).size for k in numbers]
        total = side_by_side([], states, sizes, self.comm)
        for number, slopes in self.slopes.items():
            bc, covered, holds = self._bcs[number], self._covered[number], self._holds[number]
            space = fd.FunctionSpace(bc.function_space().mesh(), bc.function_space().ufl_element())
            nodes = np.unique(bc.nodes[bc.nodes < space.node_set.size])
            rows = (space.block_size * nodes[:, None] + np.arange(space.block_size)).ravel()
            shape = states, space.node_set.size * space.block_size
            choice = sparse.csr_array((np.ones(holds.sum()), (covered[holds], rows[holds])), shape=shape)
            blocks: list[sparse.csr_array | None] = [None] * len(numbers)
            for place, k in enumerate(numbers):
                if slopes[k] is not None:
                    mat = interpolation_matrix(slopes[k], space, self._controls[k].function_space(), {})
                    blocks[place] = _rows_of(local_csr(mat), choice)
                    mat.destroy()
            total = total + side_by_side(blocks, states, sizes, self.comm)
        return mat_from_csr(total, sum(sizes), self.comm)

    def _settled(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        """Where the value jumps at a node, that gets its mean over the condition's facets."""
        V, value = bc.function_space(), boundary_value(bc)
        if not (isinstance(value, ufl.classes.Expr) and nodal.is_nodal(V) and differs_by_cell(value)):
            return bc
        if is_broken(V) or (facets := _facets_of(bc)) is None:
            return bc
        settled = fd.Function(V)
        values = interpolation("bcs", value, fd.FunctionSpace(V.mesh(), V.ufl_element()), facets)
        self._updates.append(lambda: nodal.fill(settled, values()))
        return fd.DirichletBC(V, settled, bc.sub_domain)

    def _drive(self, number: int, problem: ControlProblem) -> None:
        """Write a condition in private controls, so that it can be had at any point."""
        bc, given = self._bcs[number], [control.function for control in problem.controls]
        self._controls = self._controls or [fd.Function(u.function_space()) for u in given]
        value, private = boundary_value(bc), dict(zip(given, self._controls, strict=True))
        value = renamed(value, private)
        self.slopes[number] = affine_slopes("the value of a DirichletBC", value, self._controls)
        self._bcs[number] = fd.DirichletBC(bc.function_space(), value, bc.sub_domain)


def decouple(K: PETSc.Mat, dirichlet: np.ndarray, components: Layout) -> np.ndarray:
    """Leave only the diagonal in the Dirichlet rows and columns of the state operator, and return it there.

    It keeps its size, so that a factor on an equation scales all its rows alike, and takes the sign of the
    other rows, which multigrid needs to stay definite.
    """
    comm = K.comm.tompi4py()
    if not comm.allreduce(dirichlet.size):
        return np.empty(0)
    with borrowed(K) as block:
        diagonal = block.diagonal()
        component = nodal.at_each_node(np.arange(len(components.fields)), components)[dirichlet]
        entries = abs(diagonal[dirichlet])
        missing = entries <= NEGLIGIBLE * nodal.largest_of_each(diagonal, components, comm)[component]
        if anywhere(comm, missing.any()):
            row_size = K.norm(PETSc.NormType.INFINITY) or 1.0
            usual = np.array([typical(comm, diagonal[part]) or row_size for part in components.fields])
            entries[missing] = usual[component[missing]]
        entries *= np.where(nodal.sum_of_each(diagonal, components, comm) < 0, -1.0, 1.0)[component]
        K.zeroRowsColumns(global_rows(K, dirichlet), 1.0)
        diagonal[dirichlet] = entries
        block.set_diagonal(diagonal)
    return entries


def global_rows(mat: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
    return (rows + mat.getOwnershipRange()[0]).astype(PETSc.IntType)


def _facets_of(bc: fd.DirichletBC) -> Any:
    """Their measure, or None if the condition is on edges or points."""
    mesh, given = bc.function_space().mesh(), bc.sub_domain
    outer, inner = (fd.ds_v, fd.dS_v) if mesh.extruded else (fd.ds, fd.dS)
    named = {"on_boundary": outer, "top": fd.ds_t, "bottom": fd.ds_b}
    measures = []
    for marker in [given] if np.isscalar(given) else given:
        if not isinstance(marker, str | int | np.integer):
            return None
        if isinstance(marker, str):
            measures.append(named[marker])
        else:
            kinds = enumerate((outer, inner))
            measures += [kind(int(marker)) for i, kind in kinds if marks_facets(mesh, int(marker), bool(i))]
    return reduce(add, measures) if measures and bc.function_space().comm.allreduce(bc.nodes.size) else None


def affine_slopes(
    name: str, value: ufl.classes.Expr, controls: Sequence[fd.Function]
) -> list[ufl.classes.Expr | None]:
    """The derivative of an expression by each control, or None where that is zero."""
    slopes = [
        expand_derivatives(ufl.derivative(value, u, fd.TrialFunction(argument_space(u.function_space()))))
        for u in controls
    ]
    varying = [*slopes, *extract_type(value, ufl.classes.Condition)]
    if any(leaf is u for part in varying for leaf in terminals(part) for u in controls):
        raise ValueError(f"{name} must be affine in the controls")
    return [None if isinstance(slope, ufl.classes.Zero) else slope for slope in slopes]


def _rows_of(matrix: sparse.csr_array, choice: sparse.csr_array) -> sparse.csr_array:
    """`choice @ matrix` for at most one 1 in a row, without SciPy's workspace as wide as the matrix."""
    chosen, starts = matrix[choice.indices], np.zeros(choice.shape[0] + 1, matrix.indptr.dtype)
    starts[1:][np.diff(choice.indptr) > 0] = np.diff(chosen.indptr)
    shape = choice.shape[0], matrix.shape[1]
    return sparse.csr_array((chosen.data, chosen.indices, np.cumsum(starts)), shape=shape)
