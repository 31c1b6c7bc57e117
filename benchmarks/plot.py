"""The picture of cost against size, from the saved results of `cost`."""

from benchmarks.selection import Selection
from benchmarks.table import load

LABELS = {"paper": "the paper's case", "stadler": "Stadler's case"}


def plot(selection: Selection) -> None:
    """Draw cost.png beside the results, from the saved `growth` table of `cost`."""
    from matplotlib.figure import Figure  # slow to import

    saved = [row for row in load(selection.results, "cost-growth") if row["status"] == "OPTIMAL"]
    if not saved:
        raise SystemExit(f"Nothing to plot in {selection.results}: first run `cost --table growth`")
    saved.sort(key=lambda row: row["unknowns"])
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    seconds, cost = figure.subplots(1, 2, sharex=True)
    for case, label in LABELS.items():
        if rows := [row for row in saved if row["case"] == case]:
            unknowns = [row["unknowns"] for row in rows]
            seconds.loglog(unknowns, [row["seconds"] for row in rows], "o-", label=label)
            cost.semilogx(unknowns, [row["Poisson_solves"] for row in rows], "o-")
    units = {row["unknowns"]: row["unit_seconds"] for row in saved}
    seconds.loglog(list(units), list(units.values()), "s--", color="grey", label="one Poisson solve")
    seconds.set(xlabel="unknowns", ylabel="seconds on one rank")
    cost.set(xlabel="unknowns", ylabel="cost in Poisson solves", ylim=(0, None))
    seconds.legend(frameon=False)
    for axes in seconds, cost:
        axes.grid(alpha=0.3)

    path = selection.results / "cost.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"\nWrote {path}")
