"""The campaign of systems and constraints."""

from benchmarks.campaigns.suites import run
from benchmarks.selection import Selection


def systems(selection: Selection) -> None:
    """Random systems and constraints. --case: seeds or families. --table plain: in plain units instead."""
    run("systems", selection)
