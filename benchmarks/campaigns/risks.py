"""Random problems with scenarios: heat conduction, steady or in time, with what varies drawn by lot.

In plain units, scenario s has ∂y/∂t − div(κₛ∇y) = u + fₛ, with y = gₛ on one side, and the cost
½‖y − aₛ·target‖² + ½ l2 ‖u‖². It is posed in other units, and with an offset.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: alpha and aversion.
RISKS = {
    "mean": (1.0, 1.0),
    "cvar": (0.3, 1.0),
    "blend": (0.25, 0.6),
    "worst": (0.0, 1.0),
    "wide": (0.8, 1.0),
}
MESHES = ("squares", "triangles", "tetrahedra")
VARYING = ("kappa", "source", "boundary", "target", "upper", "initial")
LIMITS = ("none", "none", "budget", "cap", "level", "groups", "periodic")
TIMES = np.array([0.0, 0.2, 0.4, 0.7])
L1, GROUP_L1, LOWER = 2e-3, 4e-3, -3.0
SEEDS = range(140)


class Units(NamedTuple):
    length: float = 1.0
    time: float = 1.0
    y: float = 1.0
    offset: float = 0.0
    u: float = 1.0
    J: float = 1.0


@dataclass(frozen=True)
class Case:
    risk: str
    count: int = 5
    mesh: str = "squares"  # which alone have a hierarchy
    in_time: bool = False
    varying: tuple[str, ...] = ("kappa", "source", "target")
    limit: str = "none"
    l2: float = 1e-2
    is_equal: bool = True  # of the probabilities
    seed: int = 0

    @property
    def family(self) -> str:
        return self.risk + " in time" * self.in_time

    @property
    def data(self) -> dict[str, np.ndarray]:
        """A row for each scenario. A cap and a level are always within reach."""
        random, count = np.random.default_rng(self.seed), self.count
        centres = {"kappa": 0.0, "source": 0.2, "boundary": 0.1, "target": 1.0, "upper": 4.0, "initial": 0.2}
        spreads = {"kappa": 0.6, "source": 0.5, "boundary": 0.1, "target": 0.3, "upper": 1.0, "initial": 0.3}
        data = {
            name: centre + spreads[name] * (name in self.varying) * random.uniform(-1, 1, (count, 2))
            for name, centre in centres.items()
        }
        chances = np.ones(count) if self.is_equal else random.uniform(0.2, 1, count)
        chances[-1] *= self.is_equal or count < 6  # an impossible scenario still has its bounds
        return data | {"chances": chances / chances.sum()}

    @property
    def level(self) -> float:
        """Of the limit, in plain units."""
        return {"budget": 0.2, "cap": 0.5, "level": 0.3}.get(self.limit, np.inf)


def draw(seed: int) -> Case:
    random, limit = np.random.default_rng(seed), LIMITS[seed % len(LIMITS)]
    in_time = limit in ("groups", "periodic") or bool(random.random() < 0.3)
    names = VARYING[: 5 + (in_time and limit != "periodic")]
    varying = tuple(name for name in names if random.random() < 0.6) or ("kappa",)
    count = int(random.choice([2, 3, 5, 7] if in_time else [2, 5, 12, 24, 40]))
    mesh, l2 = str(random.choice(MESHES)), float(random.choice([1e-1, 1e-2, 1e-3, 1e-4]))
    risk = list(RISKS)[seed % len(RISKS)]
    return Case(risk, count, mesh, in_time, varying, limit, l2, bool(random.random() < 0.5), seed)


def draw_units(seed: int) -> Units:
    length, time, y, u, J = 10 ** np.random.default_rng([seed, 1]).uniform(-3, 3, 5)
    return Units(length, time, y, 100 * y * (seed % 2), u, J)


def conductivity(x: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    return np.exp(np.cos(np.pi * x[:, :2]) @ exponents)


def target(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x[:, 0]) * np.cos(4 * x[:, 1]) + x[:, 0] / 2
