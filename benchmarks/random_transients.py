"""A campaign of random control problems in time, each judged by Clarabel in plain units."""

from benchmarks.campaign_runner import Campaign, line
from benchmarks.selection import Selection
from benchmarks.transient_cases import FAMILIES, draw, draw_units


def transients(selection: Selection) -> None:
    """Random problems in time. --case: seeds or families. --table plain: in plain units instead."""
    plain = selection.names_table("plain")
    Campaign(
        name="transients-plain" if plain else "transients",
        subject="Random problems in time",
        families=FAMILIES,
        problems=7 * len(FAMILIES),
        quick_seeds=(0, 1),
        describe=lambda seed: draw(seed).described() | {"units": str(draw_units(seed, plain))},
        function="transient_runs.solve_seed",
        columns=line(["excess"], units_width=110),
    ).run(selection, plain=plain)
