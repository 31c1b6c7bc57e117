"""What pmm_monitor, pmm_converged_reason and pmm_view print."""

from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.pmm.loop import ProximalMethod
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Result
from pmm_petsc.settings import Settings


def print_iteration(comm: MPI.Intracomm, method: ProximalMethod) -> None:
    counts, now = method.progress.counts, method.progress.now
    primal, dual, gap = now.residuals
    PETSc.Sys.Print(
        f"{counts.pmm:3d} PMM objective {method.strategy.problem.user_objective(now.objective): .9e}"
        f"  primal {primal:.1e}  dual {dual:.1e}  gap {gap:.1e}  1/rho {method.penalties.proximal:.0e}"
        f"  Newton {counts.newton}  Krylov {counts.krylov}  {method.deadline.elapsed():.2f} s",
        comm=comm,
    )


def print_reason(comm: MPI.Intracomm, result: Result) -> None:
    verb = "converged" if result.status > 0 else "did not converge"
    counts = result.counts
    PETSc.Sys.Print(
        f"PMM solve {verb} due to {result.status.name} iterations {counts.pmm}"
        f" (Newton {counts.newton}, Krylov {counts.krylov}, set-ups {counts.setups})"
        + (result.message and f": {result.message}"),
        comm=comm,
    )


def view_settings(viewer: PETSc.Viewer, form: StandardForm, settings: Settings, norms: str) -> None:
    rows, unknowns = form.G.getSize()
    viewer.printfASCII(
        f"PMM Object: {form.comm.size} MPI process{'es' if form.comm.size > 1 else ''}\n"
        f"  proximal method of multipliers with semismooth Newton: {unknowns} unknowns, {rows} rows\n"
        f"  tolerance={settings.tol:g} ({norms}), maximum iterations={settings.max_it},"
        f" maximum time={settings.max_time:g}\n"
        f"  preconditioner={settings.preconditioner}\n"
    )


def announce(comm: MPI.Intracomm, wanted: bool, line: str) -> None:
    """Show that long work is under way."""
    if wanted and comm.rank == 0:
        print(line, flush=True)
