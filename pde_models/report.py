"""The summary of a control solve, for the screen and as JSON."""

import math
import resource
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from pde_models.assembly import nodal
from pde_models.forms.parts import unrestricted
from pde_models.problem import ControlProblem
from pde_models.result import ControlResult
from pde_models.stages.trajectory import Trajectory, stored_rows
from pmm_petsc.command_line import write_json

__all__ = ["Summary"]

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Summary:
    """The same figures on every rank. The fields are keys of the JSON file, described in docs/poisson.md."""

    status: str
    local: bool
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    unknowns: int
    zero_share: float
    pmm_iterations: int
    newton_steps: int
    krylov_iterations: int
    preconditioner_setups: int
    coarse_newton_steps: list[int]
    solve_seconds: float
    assembly_seconds: float
    ranks: int
    peak_memory_bytes: int
    largest_rank_memory_bytes: int
    krylov_method: str = ""
    preconditioner: str = ""
    error_bound: float = math.inf
    message: str = ""
    gradient_steps: int = 0

    @classmethod
    def of(cls, problem: ControlProblem, result: ControlResult) -> Self:
        """Collective."""
        comm = problem.comm
        control, steps = result.iterate.control, getattr(problem, "steps", 1)
        arrays = (
            map(stored_rows, control.arrays) if isinstance(control, Trajectory) else [nodal.values(control)]
        )
        # Control unknowns outside the measure are no part of the algebraic problem, and do not count.
        # Each member of an ensemble has the controls, and equally many scenarios.
        states = steps * unrestricted(problem.y.function_space()).dim()
        count, members = problem.scenarios.count if problem.scenarios else 1, problem.world.size // comm.size
        controls = result.x.getSize() // members - math.ceil(count / members) * states
        peaks = problem.world.allgather(_peak_memory())
        return cls(
            status=result.status.name,
            local=result.local,
            objective=float(result.objective),
            primal_residual=float(result.residuals.primal),
            dual_residual=float(result.residuals.dual),
            gap=float(result.residuals.gap),
            unknowns=count * states + controls,
            zero_share=1 - comm.allreduce(int(sum(map(np.count_nonzero, arrays)))) / controls,
            pmm_iterations=result.counts.pmm,
            newton_steps=result.counts.newton,
            krylov_iterations=result.counts.krylov,
            preconditioner_setups=result.counts.setups,
            coarse_newton_steps=[counts.newton for counts in result.levels],
            solve_seconds=result.times["solve"],
            assembly_seconds=result.times["assembly"],
            ranks=len(peaks),
            peak_memory_bytes=sum(peaks),
            largest_rank_memory_bytes=max(peaks),
            krylov_method=result.krylov_method,
            preconditioner=result.preconditioner,
            error_bound=float(result.error_bound),
            message=result.message,
            gradient_steps=result.counts.gradient,
        )

    def __str__(self) -> str:
        local = " (a local optimum)" if self.local and self.status == "OPTIMAL" else ""
        coarse = ", ".join(map(str, self.coarse_newton_steps))
        largest = f" on {self.ranks} ranks, {self.largest_rank_memory_bytes / 1e9:.2f} GB on the largest"
        lines = {
            "status": self.status + local,
            "message": self.message,
            "objective": f"{self.objective:.9g}",
            "residuals": f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}, "
            f"gap {self.gap:.1e}",
            "error bound": f"{self.error_bound:.1e} (of the control, relative, in L2)"
            if math.isfinite(self.error_bound)
            else "none",
            "unknowns": f"{self.unknowns:,}",
            "zero controls": f"{self.zero_share:.1%}",
            "linear solver": self.krylov_method
            and f"{self.krylov_method.upper()}, preconditioner {self.preconditioner}",
            "counts": f"PMM {self.pmm_iterations}, Newton {self.newton_steps}, "
            f"Krylov {self.krylov_iterations}, preconditioner set-ups {self.preconditioner_setups}",
            "start": f"{self.gradient_steps} gradient steps" if self.gradient_steps else "",
            "coarse meshes": coarse and f"Newton {coarse}",
            "time": f"solve {self.solve_seconds:.2f} s, compiling and assembly {self.assembly_seconds:.2f} s",
            "peak memory": f"{self.peak_memory_bytes / 1e9:.2f} GB" + largest * (self.ranks > 1),
        }
        return "\n".join(f"{name:<15}{text}" for name, text in lines.items() if text)

    def write_json(self, path: Path, comm: MPI.Comm, **details: Any) -> None:
        """Write `details` and the fields as one JSON object. Collective."""
        write_json(path, {"format_version": FORMAT_VERSION, **details, **asdict(self)}, comm)


def _peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the peak of the parent process too.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS
