"""What workers run for the `actuators` suite, on one rank."""

from typing import Any
from unittest import mock

import numpy as np

from benchmarks import actuator_cases
from benchmarks.control import median_of
from benchmarks.flow_runs import solve
from benchmarks.heat_runs import controls_of, solve_and_save
from benchmarks.table import Row
from pde_models import TransientControlProblem
from pde_models.cases import heat_control
from pmm_petsc.backend.factor import Factor

WARM_UP = 32, 4  # the cells and steps of a solve that compiles the kernels, those of the coarse meshes too
FAINT = 1e-3  # of the strongest node: below it, a user would round a smoothed control to zero


def solve_pair(name: str, cells: int, steps: int, parameters: Row, repeats: int = 1) -> Row:
    """The twin and the case take turns in one process, so that both meet the same machine."""
    count_pair(name, min(cells, WARM_UP[0]), min(steps, WARM_UP[1]), parameters)
    return median_of(lambda: count_pair(name, cells, steps, parameters), repeats)


def count_pair(name: str, cells: int, steps: int, parameters: Row) -> Row:
    """With no warm-up, so that its times may include the compiler's."""
    plain = heat_control("orbit", cells, steps)
    twin, result = solve(plain, parameters)
    if twin["status"] != "OPTIMAL":
        return {"status": f"twin {twin['status']}"}
    problem = getattr(actuator_cases, name)(plain, result)
    # The result names only the last preconditioner, and its name does not tell how each block is solved.
    sizes, make = [0], Factor.__init__

    def noted(factor: Factor, block: Any, *arguments: Any, **keywords: Any) -> None:
        sizes.append(block.mat.getSize()[0])
        make(factor, block, *arguments, **keywords)

    with mock.patch.object(Factor, "__init__", noted):
        row, result = solve(problem, parameters)
    row |= {f"twin_{key}": twin[key] for key in ("seconds", "whole_seconds", "newton", "objective")}
    row["factorised"] = f"{max(sizes)} rows" if max(sizes) else "nothing"
    return row | ({"binds": bool(result.row_multipliers.any())} if problem.constraints else {})


def grouped(cells: int, steps: int) -> TransientControlProblem:
    return actuator_cases.groups(heat_control("orbit", cells, steps))


def solve_groups(cells: int, steps: int, parameters: Row, reference: str) -> Row:
    """Save a tight solution's controls, and give the error of the first."""
    solve(grouped(*map(min, (cells, steps), WARM_UP)), parameters)
    row, result = solve_and_save(grouped(cells, steps), parameters, reference)
    return row | nodes_on(controls_of(result))


def nodes_on(controls: np.ndarray) -> Row:
    """Of controls with a row for each step."""
    norms = np.linalg.norm(controls, axis=0)
    return {"nodes_on": np.count_nonzero(norms), "nodes_not_faint": np.sum(norms > FAINT * norms.max())}
