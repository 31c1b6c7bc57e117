"""What workers run for the `ranks` suite."""

import ctypes
from itertools import count

from mpi4py import MPI
from petsc4py import PETSc

from benchmarks import hard_cases, memory
from benchmarks.control_runs import WORLD, solve
from benchmarks.flow_cases import Cavity
from benchmarks.table import Row
from pde_models import ControlProblem
from pde_models.cases import heat_control, poisson_control, unit_mesh

STEPS = 16
_STAGES = count()


def _posed(name: str, cells: int) -> ControlProblem:
    if name == "paper":
        return poisson_control(name, cells)
    if name == "orbit":
        return heat_control(name, cells, STEPS)
    if name == "stokes":
        return Cavity(cells).problem(1e-4)
    return getattr(hard_cases, name)(unit_mesh(cells, extruded=False), 0).hard(None)


def log_case(name: str, cells: int, parameters: Row) -> Row:
    """The largest figures of any rank. `collectives` are those of all libraries, with the assembly's."""
    problem, stage = _posed(name, cells), PETSc.Log.Stage(f"solve {next(_STAGES)}")
    collectives = ctypes.c_long.in_dll(ctypes.CDLL(None), "collectives")
    PETSc.Log.begin()
    solve(problem, parameters | {"pmm_max_it": 0, "pmm_coarse_start": False})  # compiles the kernels
    before, collectives.value = memory.reset_peak(), 0
    with stage:
        row = solve(problem, parameters)
    row["collectives"] = collectives.value
    whole, krylov = (PETSc.Log.Event(event).getPerfInfo(stage.id) for event in ("PMMSolve", "PMMKrylov"))
    iterations = max(row["krylov"] + row["coarse_krylov"], 1)
    own = {
        "flops_over_mean": whole["flops"] * WORLD.size / WORLD.allreduce(whole["flops"]),
        "reductions": whole["numReductions"],
        "messages_per_krylov": krylov["numMessages"] / 2 / iterations,  # the log counts both ends of each
        "solver_MB": (memory.peak() - before) / 1e6,
    }
    return row | {key: WORLD.allreduce(value, MPI.MAX) for key, value in own.items()}
