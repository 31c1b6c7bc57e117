"""Work, messages and memory on 1 to 16 ranks. Counts, unlike times, do not need a core for each rank."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks.control import GRACE_SECONDS, LIMIT_SECONDS, ratio
from benchmarks.processes import Worker
from benchmarks.selection import Selection
from benchmarks.table import Table

#: By the number of ranks, a factor on the cells of an edge that keeps each rank's share about the same.
WIDTHS = {1: 1.0, 2: 1.5, 4: 2.0, 8: 3.0, 16: 4.0}
#: The cells of an edge on one rank. With far fewer, the one factor of the coarsest mesh outweighs a share.
CELLS = {"paper": 128, "cap": 96, "variation": 64, "stokes": 16, "orbit": 64}


def ranks(selection: Selection) -> None:
    """Iterations, balance, messages and memory, with the work of a rank held fixed."""
    title = "The busiest rank, over all levels (messages and flops are those that PETSc logs)"
    columns = {"status": "8", "newton": "d", "krylov": "d", "of_one_rank": ".2f", "flops_over_mean": ".2f"}
    columns |= {"collectives": "d", "reductions": ".0f", "messages_per_krylov": ".0f", "solver_MB": ".0f"}
    table = Table(selection.results, "ranks", title, {"case": "9", "ranks": "d", "cells": "d"}, columns)
    limit = selection.limit or LIMIT_SECONDS
    parameters = {"pmm_max_time": limit, **selection.parameters}
    with _counting(), closing(Worker()) as alone:
        for count, width in {2: 0.25}.items() if selection.quick else WIDTHS.items():
            with closing(Worker(count)) as job:
                for name in selection.pick_cases(CELLS, quick=["paper"]):
                    for cells in selection.cells or [round(width * CELLS[name])]:
                        call = "rank_runs.log_case", limit + GRACE_SECONDS
                        one = alone.call(*call, name=name, cells=cells, parameters=parameters)
                        row = (
                            job.call(*call, name=name, cells=cells, parameters=parameters)
                            if count > 1
                            else one
                        )
                        row["of_one_rank"] = ratio(row.get("krylov"), one.get("krylov"))
                        table.add({"case": name, "ranks": count, "cells": cells, **row})


@contextmanager
def _counting() -> Iterator[None]:
    """Workers that start meanwhile count their collectives."""
    with TemporaryDirectory() as folder:
        library, source = Path(folder) / "count_mpi.so", Path(__file__).with_name("count_mpi.c")
        subprocess.run(["mpicc", "-shared", "-fPIC", source, "-o", library], check=True)
        with patch.dict(os.environ, LD_PRELOAD=str(library)):
            yield
