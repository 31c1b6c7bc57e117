"""The problem and the units of each seed of the `systems` and `transients` suites."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.campaigns import families
from benchmarks.campaigns.cases import Case, Units, decades, pick, unit
from benchmarks.campaigns.limits import JUMPING
from benchmarks.campaigns.systems import Family

ROUNDS = 7  # the problems of each family in a campaign
FIRST_BLOCK, BLOCK = 10_000, 1_000  # of seeds


@dataclass(frozen=True)
class Catalogue:
    in_time: bool
    families: dict[str, Family]  # which take turns
    later: dict[str, Family]  # which have a block of seeds each, so that adding one changes no other's

    @property
    def seeds(self) -> list[int]:
        later = (FIRST_BLOCK + BLOCK * block + i for block in range(len(self.later)) for i in range(ROUNDS))
        return [*range(ROUNDS * len(self.families)), *later]

    def name(self, seed: int) -> str:
        if 0 <= (block := (seed - FIRST_BLOCK) // BLOCK) < len(self.later):
            return list(self.later)[block]
        return list(self.families)[seed % len(self.families)]

    def family(self, name: str) -> Family:
        return (self.families | self.later)[name]

    def draw(self, seed: int) -> Case:
        rng, name = np.random.default_rng([seed, 0]), self.name(seed)
        case = Case(
            seed,
            name,
            cells=pick(rng, [4, 6, 8]),
            hierarchy=pick(rng, [False, True]),
            coefficients={"coefficient": decades(rng, -1, 1), "source": pick(rng, [0.0, rng.uniform(-1, 1)])},
            l2=decades(rng, -6, -1),
            l1=pick(rng, [0.0, decades(rng, -3, -1), rng.uniform(0.1, 0.6)]),
            control_bound=pick(rng, [None, rng.uniform(0.3, 0.9)]),
            share=rng.uniform(0.2, 0.8),
            weight=decades(rng, -2, -0.3),
        )
        family = self.family(name)
        return with_features(with_times(case, family) if self.in_time else case, family)

    def draw_units(self, seed: int) -> Units:
        rng, family = np.random.default_rng([seed, 4 if self.in_time else 1]), family_of(self.draw(seed))
        counts = len(family.states), len(family.states), len(family.controls)
        state, equations, control = (tuple(unit(rng, 6) for _ in range(count)) for count in counts)
        units = Units(1.0, unit(rng, 10), unit(rng, 4), state, control, equations, quantity=unit(rng, 6))
        if not self.in_time:
            return units
        time = unit(rng, 9)
        # From a later origin, the round-off in the times would pose a problem that the judge can tell apart.
        time_offset = pick(rng, [0.0, -decades(rng, -1, 1), decades(rng, 0, 5)])
        offset = 0.0 if family.states[0].startswith("V") else pick(rng, [0.0, 293.0, decades(rng, 0, 3)])
        return replace(
            units, time=time, time_offset=time_offset, offset=offset, by_step=pick(rng, [False, True])
        )


def with_times(case: Case, family: Family) -> Case:
    rng = np.random.default_rng([case.seed, 3])
    cells, diffusion = pick(rng, family.cells), decades(rng, -2, 0.3)
    ends = np.cumsum(10 ** rng.uniform(0, 1.5 * pick(rng, family.unequal), pick(rng, family.steps)))
    return replace(
        case,
        cells=cells,
        coefficients=case.coefficients | {"coefficient": diffusion},
        times=(0.0, *(ends / ends[-1]).tolist()),
        theta=pick(rng, family.thetas),
        start=pick(rng, [0.0, rng.uniform(-0.3, 0.3)]),
        listed=pick(rng, [False, True]),
    )


def with_features(case: Case, family: Family) -> Case:
    rng, case = np.random.default_rng([case.seed, 5]), replace(case, again=family.again)
    if family.narrow:
        case = replace(case, width=pick(rng, [0.0, decades(rng, -8, -4), *2 * [decades(rng, -4, -1)]]))
    if family.jumps:
        case = replace(
            case, jump=JUMPING[case.seed % 2], contrast=pick(rng, [0.0, *2 * [rng.uniform(0.05, 0.6)]])
        )
    if family.unstable:
        steps = len(case.times) - 1
        growth = 10 ** (steps / 2 * pick(rng, [1.0, rng.uniform(0.2, 1)]))
        factor = growth ** (1 / steps)
        reaction = steps * (factor - 1) / (case.theta * factor + 1 - case.theta)
        # Between one mode and about ten are unstable.
        numbers = {"reaction": reaction, "coefficient": reaction * decades(rng, -2, -0.8)}
        case = replace(case, growth=growth, coefficients=case.coefficients | numbers)
    return case


def before(case: Case) -> Case:
    """The problem that is solved first. Its forms are the same, and some or all of its data are not."""
    rng = np.random.default_rng([case.seed, 7])
    numbers = case.coefficients
    changes: dict[str, Any] = {
        "seed": case.seed + 2 * 10**6,  # the target and the region
        "coefficients": numbers | {"coefficient": 2 * numbers["coefficient"], "source": rng.uniform(-1, 1)},
        "start": rng.uniform(-0.3, 0.3),
        "l2": case.l2 * decades(rng, -1, 1),
        "l1": pick(rng, [0.0, rng.uniform(0.01, 0.6)]),
    }
    some = {name: value for name, value in changes.items() if rng.random() < 0.5}
    return replace(case, share=rng.uniform(0.2, 0.8), **some)


STEADY = Catalogue(False, families.STEADY, families.LATER_STEADY)
IN_TIME = Catalogue(True, families.IN_TIME, families.LATER_IN_TIME)


def family_of(case: Case) -> Family:
    return (IN_TIME if case.times else STEADY).family(case.family)
