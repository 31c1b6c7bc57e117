"""A campaign of random systems, constraints and nonsmooth terms, each judged by Clarabel in plain units."""

from benchmarks.campaign_runner import Campaign, line
from benchmarks.selection import Selection
from benchmarks.system_cases import FAMILIES, draw, draw_units


def systems(selection: Selection) -> None:
    """Random systems and constraints. --case: seeds or families. --table plain: in plain units instead."""
    plain = selection.names_table("plain")
    Campaign(
        name="systems-plain" if plain else "systems",
        subject="Random systems",
        families=FAMILIES,
        problems=7 * len(FAMILIES),
        quick_seeds=(8, 23),
        describe=lambda seed: draw(seed).described() | {"units": str(draw_units(seed, plain))},
        function="system_runs.solve_seed",
        columns=line(["excess"], units_width=72),
    ).run(selection, plain=plain)
