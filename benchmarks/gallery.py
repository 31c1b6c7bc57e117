"""Iteration counts on three refinements of each script of the gallery."""

from benchmarks.control import ratio, run
from benchmarks.processes import CHECKOUT
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS
from benchmarks.table import Row, Table

SCRIPTS = ["convection_diffusion", "boundary_control", "poisson_3d", "elasticity", "semilinear", "l1_sweep"]
SCRIPTS += ["moulding_cycle"]
STARTS: dict[str, Row] = {"coarse": {}, "cold": {"pmm_coarse_start": False}}


def gallery(selection: Selection) -> None:
    """Counts on three refinements of each gallery script. Tables: coarse and cold, for the start."""
    columns = {"unknowns": "d", "status": "8", **COUNTS, "krylov_per_newton": ".1f", "growth": ".2f"}
    columns["seconds"] = ".2f"
    for start in filter(selection.wants_table, STARTS):
        title = f"The gallery from a {start} start (growth: of Krylov per Newton, from the first row)"
        keys = {"script": "20", "refinement": "d"}
        table = Table(selection.results, f"gallery-{start}", title, keys, columns)
        for name in selection.pick_cases(SCRIPTS, quick=["l1_sweep"]):
            path, first = str(CHECKOUT / "run" / f"{name}.py"), None
            for refinement in range(1 if selection.quick else 3):
                row = run(
                    selection, "control_runs.solve_script", STARTS[start], path=path, refinement=refinement
                )
                row["krylov_per_newton"] = ratio(row.get("krylov"), row.get("newton"))
                first = first or row["krylov_per_newton"]
                row["growth"] = ratio(row["krylov_per_newton"], first)
                table.add({"script": name, "refinement": refinement, **row})
