"""A control problem in the solver's units, and what its policy needs to know of it."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pmm_petsc.backend.krylov import Convergence, improve
from pmm_petsc.backend.matrix import Block, submatrix, zero_matrix
from pmm_petsc.backend.reductions import anywhere, extremes, maxima, typical
from pmm_petsc.control.chains import Chains
from pmm_petsc.control.model import ControlModel
from pmm_petsc.control.units import control_units
from pmm_petsc.nonsmooth.groups import with_groups
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.problem.structure import Entries

#: The control's scaled curvature from which it outweighs the state's. The paper's case has 5, Stadler's 0.05.
COSTLY = 1.0
_STIFFNESS_PER_NODE = 1 / 7  # for the Laplacian, stiffness ≈ h⁻²/7
# Flops: a factor's are about 10 × separator³; tens of iterations take 1e6 a state, and 1e10 go unnoticed.
_FACTOR_FLOPS, _ITERATION_FLOPS, _FREE_FLOPS = 10, 1e6, 1e10


class ScaledControl(ScaledProblem):
    def __init__(self, form: StandardForm, model: ControlModel, start: Estimate | None) -> None:
        super().__init__(form, control_units(form, model, model.gains, start))
        self.model, self.states, self.controls = model, model.states, model.controls
        #: Where the equation's rows, and so the adjoint, are in an array of unknowns and rows.
        self.adjoints = slice(self.n + model.rows.start, self.n + model.rows.stop)
        #: Where the rows beside the equation are, and how many there are on all ranks.
        self.further, self.further_rows = slice(self.adjoints.stop, self.n + self.m), model.further_rows
        self.has_many_rows = model.has_many_rows
        self.control_groups = self.groups.among(~model.is_state) if self.groups else None
        self.state_terms = self.terms_of_x(self.states)
        self.control_terms = with_groups(self.terms_of_x(self.controls), self.control_groups)
        self.further_terms = self.terms_of_rows(slice(model.size, None))
        if not model.facts.has_cross_terms:
            self.curvature = model.lumped * np.square(self.scale[self.x])
        self._cycle_work = np.empty(model.size)

        #: The diagonal L that the reduced Hessian is sure to exceed.
        self.least_curvature = model.facts.convexity * model.C.diagonal() * self.scale[self.controls] ** 2
        self.is_strongly_convex = model.facts.convexity > 0
        self.weakest_curvature = extremes(self.comm, self.least_curvature)[0]
        #: Of the control, in units in which the state's share of the reduced Hessian has norm one.
        self.least_control_curvature, self.largest_curvature = extremes(
            self.comm, self.curvature[self.controls]
        )
        self.least_control_curvature *= model.slow_share
        #: θ, the share of the state's error that goes into the adjoint. All of it would count ‖ε‖/√L.
        self.feedback = self.weakest_curvature / (1 + self.weakest_curvature)
        self._find_idle_point(start)

    def _find_idle_point(self, start: Estimate | None) -> None:
        """The control nearest to zero, and roughly its state: the point from which the decrease counts."""
        x, f = np.zeros(self.n), self.control_terms
        control = np.clip(0.0, f.lower, f.upper)
        if control.any():  # pages that are never written take no memory
            x[self.controls] = control
        if start is not None:
            _, scale_controls, scale_rows = self.parts(self.scale)
            moved = start.x[self.controls] / math.sqrt(self.objective_unit) - scale_controls * control
            x[self.states] = self.state_cycle(scale_rows * self.model.B.times(moved))
        if anywhere(self.comm, control.any()):
            energy = x @ self.hessian_times(x)
        else:
            energy = x[self.states] @ self.block_times(self.model.H, self.states, x[self.states])
        self.idle, self.idle_cost = (x, float(energy)), f.total(control)

    def nonsmooth_chunks(self) -> Iterator[tuple[Entries, Piecewise]]:
        f, kinds = self.state_terms, [(self.controls, self.control_terms)]
        kinds += [(self.states, f)] * (self.has_state_bounds or bool(f.right.any()))
        for entries, terms in kinds:
            for part, own in terms.parts():
                yield (
                    slice(entries.start + part.start, entries.start + part.stop)
                    if isinstance(entries, slice)
                    else entries[part],
                    own,
                )

    def origin(self) -> Point:
        """With the equation's rows at their right-hand side."""
        point = Point(
            np.zeros(self.scale.size), np.zeros(self.scale.size), np.zeros(self.scale.size, dtype=bool)
        )
        point.value[self.adjoints], point.active[self.adjoints] = (
            self.terms_of_rows(self.model.rows).lower,
            True,
        )
        for part, f in *self.nonsmooth_chunks(), (self.further, self.further_terms):
            zero = np.zeros(f.kink.size)
            point.value[part], point.multiplier[part], point.active[part] = f.project(zero, zero, zero + 1)
        return point

    def control_unit(self) -> np.ndarray:
        """What a scaled 1 of each control is in the user's L² norm, up to a common factor."""
        return self.scale[self.controls] * np.sqrt(self.model.weights[self.controls])

    def scaled_origin(self) -> np.ndarray:
        return self.x_origin / (math.sqrt(self.objective_unit) * self.scale[self.x])

    def state_operator(self, x: np.ndarray, out: np.ndarray) -> None:
        states, _, rows = self.parts(self.scale)
        self.model.K.times(np.multiply(x, states, out=self._cycle_work), out)
        out *= rows

    def adjoint_operator(self, x: np.ndarray, out: np.ndarray) -> None:
        states, _, rows = self.parts(self.scale)
        K = self.model.K
        (K.times if self.model.operator.symmetric else K.transpose_times)(
            np.multiply(x, rows, out=self._cycle_work), out
        )
        out *= states

    def state_cycle(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        states, _, rows = self.parts(self.scale)
        out = self.model.solver.solve(np.divide(b, rows, out=self._cycle_work), out)
        return np.divide(out, states, out=out)

    def adjoint_cycle(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        states, _, rows = self.parts(self.scale)
        out = self.model.solver.solve_transpose(np.divide(b, states, out=self._cycle_work), out)
        return np.divide(out, rows, out=out)

    def improve(
        self, b: np.ndarray, x: np.ndarray, rtol: float, atol: float = 0.0, *, adjoint: bool
    ) -> Convergence:
        """Solve with the scaled K or K', from x and in its place."""
        actions = (
            (self.adjoint_operator, self.adjoint_cycle)
            if adjoint
            else (self.state_operator, self.state_cycle)
        )
        return improve(self.comm, *actions, b, x, rtol, atol, self.model.prefix + "check_")

    def source(self, control: np.ndarray) -> np.ndarray:
        """B·control, scaled."""
        source = self.model.B.times(
            np.multiply(self.scale[self.controls], control, out=self.scratch(control.size)[0])
        )
        return np.multiply(source, self.scale[self.adjoints], out=source)

    def pull(self, adjoint: np.ndarray) -> np.ndarray:
        """B'·adjoint, scaled."""
        pull = self.model.B.transpose_times(
            np.multiply(self.scale[self.adjoints], adjoint, out=self._cycle_work)
        )
        return np.multiply(pull, self.scale[self.controls], out=pull)

    def block_times(self, block: Block, part: Entries, values: np.ndarray) -> np.ndarray:
        """With H and the states, or with C and the controls, scaled."""
        product = block.times(np.multiply(self.scale[part], values, out=self.scratch(values.size)[0]))
        return np.multiply(product, self.scale[part], out=product)

    def operator_diagonal(self) -> np.ndarray:
        return self.model.K.diagonal() * self.scale[self.adjoints] * self.scale[self.states]

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of the states, the controls and the equation."""
        return values[self.states], values[self.controls], values[self.adjoints]

    @cached_property
    def curvature_per_least(self) -> float:
        """By how much the control's cost exceeds L in the L² norm of a function, which C gives exactly.

        L must also cover the roughest vector, which that norm counts less than the weights do.
        """
        if self.model.facts.has_cross_terms or not self.model.facts.control_is_like_a_mass:
            return 1.0
        return 1 / float(maxima(self.comm, self.least_curvature / self.curvature[self.controls])[0])

    @cached_property
    def chains(self) -> Chains | None:
        """If a cost on the rate joins the controls in time."""
        if self.model.slow_share == 1 or self.groups:
            return None
        return Chains.of(
            self.control_terms, self.model.C, self.scale[self.controls], self.curvature[self.controls]
        )

    @cached_property
    def stiffness(self) -> float:
        """A typical diagonal entry of the state operator over its least eigenvalue."""
        diagonal = self.operator_diagonal()  # a multiplier's has no say
        return max(typical(self.comm, diagonal[field]) for field in self.model.structure.state_fields) or 1.0

    @cached_property
    def has_state_bounds(self) -> bool:
        box = self.state_terms
        return anywhere(self.comm, np.isfinite(box.lower).any() or np.isfinite(box.upper).any())

    @cached_property
    def has_state_terms(self) -> bool:
        return self.has_state_bounds or anywhere(self.comm, self.state_terms.right.any())

    def has_contact(self, point: Point) -> bool:
        """Whether a bound on a state, or one of many further rows, is in force."""
        if not (self.has_many_rows or self.has_state_terms):
            return False
        on_rows = self.has_many_rows and point.active[self.further].any()
        return anywhere(self.comm, on_rows or point.multiplier[self.states].any())

    def is_clear_of_state_bounds(self, state: np.ndarray) -> bool:
        if not self.has_state_bounds:
            return True
        box = self.state_terms
        return not anywhere(self.comm, ((state <= box.lower) | (state >= box.upper)).any())

    def further_values(self, x: np.ndarray) -> np.ndarray:
        """The scaled rows beside the equation, times x."""
        if not self.further_rows:
            return np.zeros(0)
        return self.row_values(x)[self.model.size :]

    def rows_on(self, unknowns: Entries) -> Block:
        """The model's `rows_beside`, scaled."""
        with self.model.rows_beside(self.form, unknowns) as given:
            return Block(given.scaled(self.scale[self.further], self.scale[unknowns]))

    def scaled_part(self, block: Block | None, place: slice, rows: np.ndarray, columns: np.ndarray) -> Block:
        """Rows and columns of Q or G, whose rows have the given place among the unknowns and rows."""
        if block is None:
            return Block(zero_matrix(int(rows.sum()), self.comm, int(columns.sum())))
        with Block(submatrix(block.mat, rows, columns)) as part:
            return Block(part.scaled(self.scale[place][rows], self.scale[self.x][columns]))

    def factor_is_cheap(self, nodes: int | None = None, share: float = 1.0) -> bool:
        """Whether factorising the Newton matrix costs less than some tens of iterations, as it does in 2D.

        Nested dissection cuts the mesh along separators of states/nodes_across nodes, with a state, a
        control and an adjoint at each. With `nodes`, the question is about a compact part of that size,
        and with `share` about so many of those iterations.
        """
        states = self.model.K.mat.getSize()[0]
        nodes_across = math.sqrt(self.stiffness / _STIFFNESS_PER_NODE)
        separator = 3 * states / nodes_across
        if steps := self.model.structure.steps:
            # The cut is at one time, or else across the mesh, which may be a solid, at all times.
            separator = 3 * min(states / steps, steps * (states / steps) ** (2 / 3))
        elif nodes is not None and states > nodes_across > 1:
            separator *= (nodes / states) ** (1 - math.log(nodes_across, states))
        return bool(_FACTOR_FLOPS * separator**3 < share * (_ITERATION_FLOPS * states + _FREE_FLOPS))
