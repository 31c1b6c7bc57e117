"""The problem and the units of each seed of the `actuation` suite: one plant, with a choice of features.

Numbers reach the forms as Constants, so a family compiles once for triangles and once for tetrahedra.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.campaigns.cases import Case, Units, decades, pick, target_values, unit

ROUNDS, BLOCK = 5, 100  # the problems of each family, and its seeds
POINTS = {"points": 6, "loads": 3}  # how many there are of these controls


class Limit(NamedTuple):
    quantity: str  # y, u, rate, y + u, or the integral of y or u
    when: str = "each"
    where: str = "all"  # or patch or side


LIMITS = {
    "ramp": Limit("rate"),
    "total": Limit("integral of u", "total"),
    "dose": Limit("y", "total", "patch"),
    "last": Limit("y", "last"),
    "last-mean": Limit("integral of y", "last"),
    "last-side": Limit("y", "last", "side"),
    "last-control": Limit("u", "last"),
    "patch": Limit("y", where="patch"),
    "side": Limit("y", where="side"),
    "control-patch": Limit("u", where="patch"),
    "control-side": Limit("u", where="side"),
    "joint-side": Limit("y + u", where="side"),
}
#: The kind of control, and then the features. Those that are not `LIMITS` are
#: - schemes: bdf2, leapfrog, periodic, and delay, with which half of the source comes a step late;
#: - terms: groups by the keyword, a norm in J, and the square (moves) or size (switches) of the rate;
#: - unknowns that F lacks: a peak above the control, and a slack by which the state may exceed a cap.
#: A new family goes last, so that the others keep their seeds.
FAMILIES = {
    "steady-groups": "vector steady groups",
    "steady-norms": "vector steady norm side",
    "steady-regions": "field steady patch control-side",
    "steady-points": "points steady patch",
    "steady-loads": "loads steady side",
    "steady-peak": "field steady peak",
    "steady-slack": "field steady slack",
    "groups": "field groups",
    "vector-groups": "vector groups last-side",
    "norms": "vector norm",
    "ramp": "field ramp",
    "moves": "field moves groups",
    "switches": "cells switches",
    "bdf2": "field bdf2 delay",
    "leapfrog": "field leapfrog last-mean",
    "totals": "field total dose",
    "last": "field last last-control",
    "periodic": "field periodic",
    "periodic-bdf2": "field periodic bdf2 moves",
    "regions": "field control-patch joint-side",
    "wells": "points groups switches",
    "loads": "loads groups ramp",
    "peak": "field peak",
    "slack": "field slack",
    "point-cycle": "points periodic groups ramp total",
    "field-cycle": "field periodic groups ramp total",
}
SEEDS = [BLOCK * block + i for block in range(len(FAMILIES)) for i in range(ROUNDS)]


@dataclass(frozen=True)
class Plant(Case):
    """y' − ν Δy + r y = source + control on the unit square or cube, in CG1, with y = 0 on the left."""

    dimension: int = 2
    insulated: bool = False  # whether the left side is free too
    group: float = 0.0  # as a share of the least weight that makes the control zero

    @property
    def control(self) -> str:
        return FAMILIES[self.family].split()[0]

    @property
    def limits(self) -> list[Limit]:
        return [limit for name, limit in LIMITS.items() if self.has(name)]

    @property
    def lengths(self) -> np.ndarray:
        """Of the steps. A steady problem has one."""
        return np.diff(self.times or (0.0, 1.0))

    def has(self, *features: str) -> bool:
        """Any of them."""
        return not set(features).isdisjoint(FAMILIES[self.family].split())

    def field(self, number: int, x: np.ndarray) -> np.ndarray:
        """One of the seed's patterns, at points that are given by coordinate."""
        plane = x[:2] + np.outer([0.4, -0.3], x[2:].sum(axis=0))
        return target_values(self.seed, plane, number + 1)[:, number]

    def targets(self, x: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.cumsum(self.lengths)
        return np.outer(np.cos(angles), self.field(0, x)) + np.outer(np.sin(angles), self.field(1, x)) + 0.2

    def earlier_state(self, lag: int, x: np.ndarray) -> np.ndarray:
        return self.start * x[0] * (self.field(2, x) + lag / 10)

    def points(self) -> np.ndarray:
        """By point. Those on the lines of the mesh belong to several cells, and perhaps to several ranks."""
        rng, count = np.random.default_rng([self.seed, 8]), POINTS[self.control]
        across = np.sort(rng.choice(np.arange(2, 13), count, replace=False))
        points = np.column_stack([across, rng.integers(0, 13, (count, self.dimension - 1))]) / 12
        return points[np.lexsort(points.T)]

    def in_patch(self, centroids: np.ndarray) -> np.ndarray:
        """Its sides are lines of the coarsest mesh too."""
        middle = 1 / 2 if self.cells % 3 else 2 / 3
        return (centroids[0] > middle) & (centroids[1] < middle)


def draw(seed: int) -> Plant:
    rng, family = np.random.default_rng([seed, 9]), list(FAMILIES)[seed // BLOCK % len(FAMILIES)]
    features, solid = FAMILIES[family].split(), seed % ROUNDS in (1, 4)
    hierarchy = seed % ROUNDS in (2, 4) or (not solid and pick(rng, [False, True]))
    spread = 0 if {"bdf2", "leapfrog"} & set(features) else pick(rng, [0, 1])  # these need equal steps
    ends = np.cumsum(10 ** rng.uniform(0, spread, pick(rng, [3, 4] if solid else [3, 5, 8])))
    numbers = {
        "coefficient": decades(rng, -2, 0.3),
        "reaction": decades(rng, -1, 0.5),
        "source": pick(rng, [0.0, rng.uniform(-0.3, 0.3)]),
        "earlier_control": pick(rng, [0.0, rng.uniform(-0.3, 0.3)]),
        "moves": decades(rng, -2, 1),  # beside l2
        "curvature": pick(rng, [0.0, 1.0]),  # of the cost of a peak or a slack
    }
    return Plant(
        seed,
        family,
        numbers,
        cells=(4 if hierarchy else 2) if solid else pick(rng, [4, 6, 8] + [16] * ("steady" in features)),
        hierarchy=hierarchy,
        l2=decades(rng, -5, -1),
        l1=pick(rng, [0.0, decades(rng, -3, -0.7)]),
        control_bound=pick(rng, [None, rng.uniform(0.3, 0.9)]),
        one_sided=pick(rng, [False, False, True]),  # here: the control is not negative
        share=rng.uniform(0.2, 0.8),
        weight=decades(rng, -2, -0.3),
        times=() if "steady" in features else (0.0, *(ends / ends[-1]).tolist()),
        start=pick(rng, [0.0, rng.uniform(-0.3, 0.3)]),
        dimension=3 if solid else 2,
        insulated=pick(rng, [False, False, True]),
        group=rng.uniform(0.03, 0.6) if {"groups", "norm"} & set(features) else 0.0,
    )


def draw_units(seed: int) -> Units:
    rng = np.random.default_rng([seed, 10])
    return Units(
        J=unit(rng, 10),
        length=unit(rng, 4),
        state=(unit(rng, 6),),
        control=tuple(unit(rng, 6) for _ in range(POINTS["loads"])),
        equations=(unit(rng, 6),),
        quantity=unit(rng, 6),
        time=unit(rng, 9) if draw(seed).times else 1.0,
        offset=pick(rng, [0.0, 293.0, decades(rng, 0, 3)]),
        time_offset=pick(rng, [0.0, -decades(rng, -1, 1), decades(rng, 0, 4)]),
    )
