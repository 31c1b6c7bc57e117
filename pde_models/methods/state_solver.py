"""The options below `pmm_state`, as a solver of Firedrake's own for the linearised state equation."""

from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.discretisation import Discretisation
from pde_models.forms.parts import data_in
from pde_models.forms.spaces import is_mixed
from pde_models.options import Options
from pde_models.stepping.discretisation import TransientDiscretisation

_TOLERANCE = 1e-6  # so that the outer Krylov method can take the solver for a linear map


def new_ksp(
    discretisation: Discretisation | TransientDiscretisation,
    options: Options,
    constant_parts: list[int],
    K: PETSc.Mat,
    transposed: bool,
) -> PETSc.KSP:
    """A `state_solver` for `pmm_petsc.Problem`, once the first three arguments are given."""
    step = discretisation.step
    forms, diagonal, own = step.forms, step.system.dirichlet_diagonal, {}
    if isinstance(discretisation, TransientDiscretisation):
        diagonal = discretisation.move_to_operator(K)
        # The forms move on to other steps, and a matrix-free solver reads them at every product.
        leaves = {forms.state, *data_in(forms.state_operator)}
        own = {leaf: _copy(leaf) for leaf in sorted(leaves, key=lambda leaf: leaf.count())}
    operator = ufl.replace(forms.state_operator, own) if own else forms.state_operator
    operator = fd.adjoint(operator) if transposed else operator
    inverse = _Inverse(step, operator, own.get(forms.state, forms.state), diagonal, options, constant_parts)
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
        discretisation: Discretisation,
        operator: ufl.Form,
        state: fd.Function,
        dirichlet_diagonal: np.ndarray,
        options: Options,
        constant_parts: list[int],
    ) -> None:
        problem, system, V = discretisation.problem, discretisation.system, state.function_space()
        self._dirichlet, self._diagonal = system.dirichlet, dirichlet_diagonal
        self._solution, self._source = fd.Function(V), fd.Cofunction(V.dual())
        bcs = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in problem.bcs]
        linear = fd.LinearVariationalProblem(
            operator, self._source, self._solution, bcs, constant_jacobian=True
        )
        nullspace = _basis(problem.nullspace, V, constant_parts)
        self._solver = fd.LinearVariationalSolver(
            linear,
            solver_parameters={"ksp_rtol": _TOLERANCE} | options.state_parameters,
            appctx={"state": state} | options.appctx,
            nullspace=nullspace,
            transpose_nullspace=nullspace,
            near_nullspace=options.near_nullspace,
        )
        # Set it up now: inside PETSc a mistake in the options would come back as an error code.
        self._solve(np.random.default_rng(V.comm.rank).uniform(size=system.states.stop))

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
        x.array_w[:] = self._solve(b.array_r)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._solver.snes.getKSP().view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        self._solver.snes.destroy()


def _basis(given: Any, V: fd.functionspaceimpl.WithGeometry, constant_parts: list[int]) -> Any:
    """The user's null space as Firedrake takes it, or else that of the free constants."""
    if isinstance(given, list | tuple) and given:
        basis = fd.VectorSpaceBasis([function.copy(deepcopy=True) for function in given], comm=V.comm)
        basis.orthonormalize()
        return basis
    if isinstance(given, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
        return given
    if not constant_parts:
        return None
    constant = fd.VectorSpaceBasis(constant=True, comm=V.comm)
    if not is_mixed(V):
        return constant
    return fd.MixedVectorSpaceBasis(V, [constant if i in constant_parts else V.sub(i) for i in range(len(V))])
