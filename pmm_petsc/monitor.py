"""What pmm_monitor, pmm_converged_reason and pmm_view print."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.pmm import ProximalMethod
from pmm_petsc.result import Result
from pmm_petsc.settings import Settings
from pmm_petsc.standard_form import StandardForm


def print_iteration(comm: MPI.Intracomm, method: ProximalMethod) -> None:
    counts, now = method.counts, method.now
    primal, dual, gap = now.residuals
    PETSc.Sys.Print(
        f"{counts.pmm:3d} PMM objective {method.problem.user_objective(now.objective): .9e}"
        f"  primal {primal:.1e}  dual {dual:.1e}  gap {gap:.1e}  1/rho {method.penalties.proximal:.0e}"
        f"  Newton {counts.newton}  Krylov {counts.krylov}  {method.deadline.elapsed():.2f} s",
        comm=comm,
    )


def print_reason(comm: MPI.Intracomm, result: Result) -> None:
    verb = "converged" if result.status > 0 else "did not converge"
    counts = result.counts
    PETSc.Sys.Print(
        f"PMM solve {verb} due to {result.status.name} iterations {counts.pmm}"
        f" (Newton {counts.newton}, Krylov {counts.krylov}, set-ups {counts.setups})",
        comm=comm,
    )


def view_settings(viewer: PETSc.Viewer, form: StandardForm, settings: Settings) -> None:
    rows, unknowns = form.G.getSize()
    norms = "L² norms, through the state equation" if form.states is not None else "entry by entry"
    viewer.printfASCII(
        f"PMM Object: {form.comm.size} MPI process{'es' if form.comm.size > 1 else ''}\n"
        f"  proximal method of multipliers with semismooth Newton: {unknowns} unknowns, {rows} rows\n"
        f"  tolerance={settings.tol:g} ({norms}), maximum iterations={settings.max_it},"
        f" maximum time={settings.max_time:g}\n"
        f"  preconditioner={settings.preconditioner}\n"
    )
