"""What workers run for the `scenarios` suite. Each rank is a member."""

import time

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from benchmarks import control_runs, memory
from benchmarks.risk_cases import uncertain
from benchmarks.table import Row
from pde_models.stages.discretisation import Discretisation
from pmm_petsc.backend.tiles import tiles_of


def solve(cells: int, count: int, alpha: float, parameters: Row, save: str | None = None) -> Row:
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    control_runs.solve(uncertain(min(cells, 32), 2, alpha, ensemble), parameters)  # compiles the kernels
    problem = uncertain(cells, count, alpha, ensemble)
    row = control_runs.solve(problem, parameters)
    if save:
        np.save(save, problem.u.dat.data_ro)
    return row | {"whole_seconds": row["seconds"] + row["assembly_seconds"], "peak_GB": memory.peak() / 1e9}


def sampling(cells: int, count: int) -> Row:
    """The time of CG with BoomerAMG to a relative 1e-8 for each scenario, set-ups included."""
    discretisation = Discretisation(uncertain(cells, count, 1))
    discretisation.stages.read_data(discretisation.stage)
    seconds = 0.0
    for matrix in [
        tile.mat for tile in tiles_of(discretisation.assemble().A).tiles if tile.row == tile.column
    ]:
        ksp, (state, load) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
        load.set(1.0)
        load.array[discretisation.stage.fields.dirichlet] = 0.0
        ksp.setOperators(matrix)
        OptionsManager({"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "hypre"}, None).set_from_options(ksp)
        start = time.perf_counter()
        ksp.solve(load, state)
        seconds += time.perf_counter() - start
        if ksp.getConvergedReason() < 0:
            return {"status": "DIVERGED"}
        for made in ksp, state, load:
            made.destroy()
    return {"status": "OPTIMAL", "seconds": seconds}
