"""The campaign of single elliptic operators."""

from benchmarks.campaigns.suites import run
from benchmarks.selection import Selection


def campaign(selection: Selection) -> None:
    """Random control problems in random units. --case: seeds or families. --table work: plain units too."""
    run("campaign", selection)
