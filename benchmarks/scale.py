"""Large generated data sets: time and peak memory at a tenth of the size and at the full size."""

import numpy as np
import scipy.sparse as sp

from benchmarks import memory
from benchmarks.processes import measure
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, solve_with_pmm
from benchmarks.table import Row, Table

LIMIT_SECONDS = 600
GRACE_SECONDS = 60


def scale(selection: Selection) -> None:
    """A sparse SVM of the size of news20 and a quantile regression with a million rows."""
    limit = selection.limit or LIMIT_SECONDS
    parameters = {"pmm_max_time": limit, **selection.parameters}
    columns = {"columns": "d", "nonzeros": "d", "status": "8", **COUNTS, "selected": "d", "seconds": ".2f"}
    columns |= {"peak_GB": ".2f", "added_GB": ".2f", "time_growth": ".1f", "added_memory_growth": ".1f"}
    title = "Generated data (peak: the whole process; added: by the model and the solve)"
    table = Table(selection.results, "scale", title, {"model": "8", "rows": "7d"}, columns)
    for model in selection.pick_cases(MODELS):
        tenth: Row = {}
        for share in (0.001, 0.01) if selection.quick else (0.1, 1):
            rows = round(share * MODELS[model][1])
            arguments: Row = {"model": model, "rows": rows, "parameters": parameters}
            row = measure("scale.solve_generated", limit + GRACE_SECONDS, **arguments)
            if "seconds" in row and "seconds" in tenth:
                row["time_growth"] = row["seconds"] / tenth["seconds"]
                row["added_memory_growth"] = row["added_GB"] / tenth["added_GB"]
            table.add({"model": model, "rows": rows, **row})
            tenth = row


def solve_generated(model: str, rows: int, parameters: Row) -> Row:
    from pmm_petsc import models

    generate, _, function = MODELS[model]
    X, y, settings = generate(rows, np.random.default_rng(0))
    before = memory.reset_peak()
    x, row = solve_with_pmm(lambda: getattr(models, function)(X, y, **settings), parameters)
    return row | {
        "columns": X.shape[1],
        "nonzeros": X.size,
        "selected": np.count_nonzero(x[:-1]),
        "peak_GB": memory.peak() / 1e9,
        "added_GB": (memory.peak() - before) / 1e9,
    }


def documents(rows: int, random: np.random.Generator) -> tuple[sp.csr_array, np.ndarray, Row]:
    """Like news20: 67.5 times as many columns as rows, which have unit length and about 450 entries.

    A word's frequency is inversely proportional to its rank (Zipf's law), so the first columns are
    dense. The labels follow a sparse rule on the common words, with noise. The penalties are fixed
    against the total loss, like LIBLINEAR's C, so that the selected features grow with the rows.
    """
    words = round(67.5 * rows)
    lengths = np.ceil(random.lognormal(np.log(470), 0.75, rows)).astype(int)
    ranks = (words + 1) ** random.random(lengths.sum())
    entries = np.ones(ranks.size), ranks.astype(np.int32) - 1, np.append(0, lengths.cumsum())
    X = sp.csr_array(entries, shape=(rows, words))
    X.sum_duplicates()
    X.data[:] = np.repeat(np.diff(X.indptr) ** -0.5, np.diff(X.indptr))
    rule = random.standard_normal(words) * (random.random(words) < 200 / (200 + np.arange(words)))
    score = X @ rule
    score += 0.2 * score.std() * random.standard_normal(rows)
    return X, np.where(score > np.median(score), 1.0, -1.0), {"l1": 0.4 / rows, "l2": 0.4 / rows}


def observations(rows: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Row]:
    """Twenty correlated features, half of them irrelevant, and heavy-tailed noise of varying spread."""
    X = random.standard_normal((rows, 20)) + 0.5 * random.standard_normal((rows, 1))
    rule = np.append(np.linspace(-2, 2, 10), np.zeros(10))
    y = 1 + X @ rule + (1 + abs(X[:, 0]) / 2) * random.standard_t(3, rows)
    return X, y, {"quantile": 0.9, "l1": 5e-3, "l2": 5e-3}


# The generator, the full number of rows, and the function in pmm_petsc.models.
MODELS = {
    "svm": (documents, 20_000, "linear_svm"),
    "quantile": (observations, 1_000_000, "quantile_regression"),
}
