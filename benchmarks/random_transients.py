"""The campaign of problems in time."""

from benchmarks.campaigns.suites import run
from benchmarks.selection import Selection


def transients(selection: Selection) -> None:
    """Random problems in time. --case: seeds or families. --table plain: in plain units instead."""
    run("transients", selection)
