"""The campaign of groups, earlier steps, totals, cycles, regions, point controls and slacks."""

from benchmarks.campaigns.suites import run
from benchmarks.selection import Selection


def actuation(selection: Selection) -> None:
    """Random problems with groups, rates, totals, cycles, regions, wells and slacks. As `transients`."""
    run("actuation", selection)
