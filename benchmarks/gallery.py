"""Iteration counts on three refinements of each script of the gallery."""

from benchmarks.control import ratio, run
from benchmarks.processes import CHECKOUT
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS
from benchmarks.table import Table


def gallery(selection: Selection) -> None:
    """Newton and Krylov counts on three refinements of each gallery script."""
    title = (
        "The gallery under refinement (growth: of Krylov iterations a Newton step, from the coarsest mesh)"
    )
    columns = {
        "unknowns": "d",
        "status": "8",
        **COUNTS,
        "krylov_per_newton": ".1f",
        "growth": ".2f",
        "seconds": ".2f",
    }
    table = Table(selection.results, "gallery", title, {"script": "20", "refinement": "d"}, columns)
    scripts = {
        path.stem: path for path in sorted(CHECKOUT.glob("run/*.py")) if "\ndef build(" in path.read_text()
    }
    for name in selection.pick_cases(scripts, quick=list(scripts)[:1]):
        coarsest = None
        for refinement in range(1 if selection.quick else 3):
            row = run(selection, "control_runs.solve_script", path=str(scripts[name]), refinement=refinement)
            row["krylov_per_newton"] = ratio(row.get("krylov"), row.get("newton"))
            coarsest = coarsest or row["krylov_per_newton"]
            row["growth"] = ratio(row["krylov_per_newton"], coarsest)
            table.add({"script": name, "refinement": refinement, **row})
