"""The options below `pmm_state`, as a solver of Firedrake's own for the linearised state equation."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.stage import Stage
from pde_models.forms.parts import data_in
from pde_models.forms.spaces import is_mixed
from pde_models.methods.free_modes import FreeModes
from pde_models.options import Options
from pde_models.stages.discretisation import Discretisation
from pmm_petsc.backend.matrix import times

_TOLERANCE = 1e-6  # so that the outer Krylov method can take the solver for a linear map
_DAMPING = 0.8  # the shift raises the other eigenvalues by factors of 1 to 1.5, and this centres them


def new_ksp(
    discretisation: Discretisation,
    options: Options,
    free: FreeModes,
    K: PETSc.Mat,
    transposed: bool,
) -> PETSc.KSP:
    """A `state_solver` for `pmm_petsc.Problem`, once the first three arguments are given."""
    forms, diagonal, own = discretisation.forms, discretisation.move_to_operator(K), {}
    if not discretisation.stages.is_single:
        # The forms move on to other steps, and a matrix-free solver reads them at every product.
        leaves = {forms.state, *data_in(forms.state_operator)}
        own = {leaf: _copy(leaf) for leaf in sorted(leaves, key=lambda leaf: leaf.count())}
    operator = ufl.replace(forms.state_operator, own) if own else forms.state_operator
    operator = fd.adjoint(operator) if transposed else operator
    inverse = _Inverse(
        discretisation.stage, operator, own.get(forms.state, forms.state), diagonal, options, free
    )
    if free.modes and not is_mixed(forms.state.function_space()):
        inverse.shifted = _Shifted(K, free.modes)
    ksp = PETSc.KSP().create(K.comm)
    ksp.setOperators(K)
    ksp.setType(PETSc.KSP.Type.PREONLY)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(inverse)
    return ksp


def _copy(leaf: fd.Function | fd.Constant) -> fd.Function | fd.Constant:
    if isinstance(leaf, fd.Constant):
        return fd.Constant(leaf.values().reshape(leaf.ufl_shape).copy())
    return leaf.copy(deepcopy=True)


class _Inverse:
    """It is made from the forms, since field splits and Python preconditioners look for them."""

    def __init__(
        self,
        stage: Stage,
        operator: ufl.Form,
        state: fd.Function,
        dirichlet_diagonal: np.ndarray,
        options: Options,
        free: FreeModes,
    ) -> None:
        problem, fields, V = stage.problem, stage.fields, state.function_space()
        self._dirichlet, self._diagonal = fields.dirichlet, dirichlet_diagonal
        self._solution, self._source = fd.Function(V), fd.Cofunction(V.dual())
        bcs = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in problem.bcs]
        linear = fd.LinearVariationalProblem(
            operator, self._source, self._solution, bcs, constant_jacobian=True
        )
        nullspace = _basis(problem.nullspace, V, free)
        self.shifted: _Shifted | None = None
        self._solver = fd.LinearVariationalSolver(
            linear,
            solver_parameters={"ksp_rtol": _TOLERANCE} | options.state_parameters,
            appctx={"state": state} | options.appctx,
            nullspace=nullspace,
            transpose_nullspace=nullspace,
            near_nullspace=options.near_nullspace,
        )
        # Set it up now: inside PETSc a mistake in the options would come back as an error code.
        self._solve(np.random.default_rng(V.comm.rank).uniform(size=fields.states.stop))

    def _solve(self, b: np.ndarray) -> np.ndarray:
        source = b.copy()
        source[self._dirichlet] = 0.0
        nodal.fill(self._source, source)
        self._solution.zero()
        with suppress(fd.ConvergenceError):  # what it has reached is judged by its residual
            self._solver.solve()
        x = nodal.values(self._solution).copy()
        x[self._dirichlet] = b[self._dirichlet] / self._diagonal
        return x

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.shifted.solve(b.array_r, self._solve) if self.shifted else self._solve(b.array_r)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._solver.snes.getKSP().view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        self._solver.snes.destroy()


class _Shifted:
    """A singular K comes with a shift that the forms do not have. Its free modes are solved for apart."""

    def __init__(self, K: PETSc.Mat, modes: list[np.ndarray]) -> None:
        self._comm, self._modes = K.comm.tompi4py(), np.array(modes)
        # Only the shift is left of K on a mode, and that is its own transpose.
        self._images = np.array([times(K, mode) for mode in modes])
        self._inverse = np.linalg.pinv(self._comm.allreduce(self._modes @ self._images.T))

    def solve(self, b: np.ndarray, unshifted: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        shares = self._inverse @ self._comm.allreduce(self._modes @ b)
        x = _DAMPING * unshifted(b - shares @ self._images)
        return x + (shares - self._inverse @ self._comm.allreduce(self._images @ x)) @ self._modes


def _basis(given: Any, V: fd.functionspaceimpl.WithGeometry, free: FreeModes) -> Any:
    """The free states as Firedrake takes them. A field split needs those of a mixed state by parts."""
    if not is_mixed(V):
        given = [fd.Function(V) for _ in free.modes]
        for function, mode in zip(given, free.modes, strict=True):
            nodal.fill(function, mode)
    if isinstance(given, list | tuple) and given:
        basis = fd.VectorSpaceBasis([function.copy(deepcopy=True) for function in given], comm=V.comm)
        basis.orthonormalize()
        return basis
    if isinstance(given, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
        return given
    if not (parts := free.constant_parts):
        return None
    constant = fd.VectorSpaceBasis(constant=True, comm=V.comm)
    return fd.MixedVectorSpaceBasis(V, [constant if i in parts else V.sub(i) for i in range(len(V))])
