"""All that is learnt from the matrices of a control problem, which lasts from one solve to the next."""

from petsc4py import PETSc

from pmm_petsc.control.convexity import strong_convexity
from pmm_petsc.control.equation.gains import measure_gains
from pmm_petsc.control.equation.operator import SOLVERS
from pmm_petsc.control.equation.state_equation import StateEquation
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.settings import Settings


class Analysis:
    @PETSc.Log.EventDecorator("PMMStateSetUp")
    def __init__(self, form: StandardForm, settings: Settings) -> None:
        assert form.structure is not None
        first_solver = settings.schur_type if settings.schur_type in SOLVERS else "multigrid"
        if form.structure.state_solver or settings.has_state_options:
            first_solver = "user"
        self.equation = StateEquation(form, settings.prefix, first_solver)
        #: The number of rows beside the equation.
        self.further_rows = form.G.getSize()[0] - self.equation.K.mat.getSize()[0]
        self.gains = measure_gains(self.equation, keep_mode=self.further_rows > 0)
        self.convexity = strong_convexity(self.equation, form.convexity)

    def take_sturdier_solver(self, cause: str) -> bool:
        """Change the state solver, if there is a sturdier one, and measure again with it."""
        changed = self.equation.operator.take_sturdier_solver(cause)
        if changed:
            self.gains = measure_gains(self.equation, keep_mode=self.further_rows > 0)
        return changed

    def discount(self, wanted: bool) -> None:
        if self.equation.operator.discount(wanted):
            self.gains = measure_gains(self.equation, keep_mode=self.further_rows > 0)

    def destroy(self) -> None:
        self.equation.destroy()
