"""The two Poisson tables of Pougkakiotis, Gondzio and Kalogerias, with our counts beside theirs."""

from benchmarks.control import solve
from benchmarks.control_cases import Case
from benchmarks.selection import Selection
from benchmarks.table import Table

# As printed there: PMM iterations (Newton steps) [factorisations] {MINRES iterations}, and seconds, in
# MATLAB on a Core i7-12700H, to an absolute Euclidean residual of 1e-4. The keys are cells, l1 and l2.
VARYING_L1 = {
    (64, 1e-2, 1e-2): ("14(39)[28]{1691}", 3.14),
    (64, 1e-4, 1e-2): ("14(39)[23]{1687}", 2.67),
    (64, 1e-6, 1e-2): ("14(39)[23]{1686}", 2.49),
    (128, 1e-2, 1e-2): ("16(34)[28]{1295}", 9.98),
    (128, 1e-4, 1e-2): ("16(34)[24]{1291}", 9.98),
    (128, 1e-6, 1e-2): ("16(34)[24]{1291}", 9.82),
    (256, 1e-2, 1e-2): ("18(31)[29]{1149}", 43.98),
    (256, 1e-4, 1e-2): ("18(31)[26]{1143}", 42.56),
    (256, 1e-6, 1e-2): ("18(31)[26]{1143}", 42.69),
    (512, 1e-2, 1e-2): ("18(32)[30]{1251}", 246.08),
    (512, 1e-4, 1e-2): ("18(32)[30]{1250}", 218.24),
    (512, 1e-6, 1e-2): ("18(32)[30]{1250}", 259.12),
    (1024, 1e-2, 1e-2): ("21(38)[35]{1535}", 1199.34),
    (1024, 1e-4, 1e-2): ("21(38)[36]{1534}", 1342.57),
    (1024, 1e-6, 1e-2): ("21(38)[36]{1534}", 1452.42),
}
VARYING_L2 = {
    (256, 1e-4, 1e-1): ("18(31)[26]{1155}", 44.06),
    (256, 1e-4, 1e-4): ("18(31)[26]{1142}", 77.29),
    (256, 1e-4, 1e-6): ("18(31)[26]{1141}", 60.52),
    (256, 1e-4, 0.0): ("18(31)[26]{1144}", 70.45),
}


def paper(selection: Selection) -> None:
    """The paper's two Poisson tables, with our counts (from a cold start) beside its counts."""
    keys = {"cells": "d", "l1": "6g", "l2": "6g"}
    columns = {"unknowns": "d", "status": "8", "counts": "14", "seconds": ".2f"}
    columns |= {"paper_counts": "16", "paper_seconds": ".2f"}
    for varied, published in ("l1", VARYING_L1), ("l2", VARYING_L2):
        title = f"The paper's case with varying {varied}, no hierarchy: PMM(Newton)[set-ups]{{Krylov}}"
        table = Table(selection.results, f"paper-{varied}", title, keys, columns)
        sizes = selection.pick_cells([cells for cells, _, _ in published], quick=[64])
        for cells, l1, l2 in (key for key in published if key[0] in sizes):
            row = solve(selection, Case("paper", l1, l2), cells, hierarchy=False)
            if "pmm" in row:
                row["counts"] = "{pmm}({newton})[{setups}]{{{krylov}}}".format(**row)
            row["paper_counts"], row["paper_seconds"] = published[cells, l1, l2]
            table.add({"cells": cells, "l1": l1, "l2": l2, **row})
