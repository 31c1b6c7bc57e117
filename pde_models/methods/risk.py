"""CVaR as the largest Σ λᵢJᵢ over 0 ≤ λᵢ ≤ pᵢ/alpha with Σ λᵢ = 1. Every rank has these arrays whole."""

import numpy as np

from pde_models.scenarios import Scenarios

_LARGEST_CAP = 2.0  # beyond one a cap does not bind. At one itself, a lone worst case would be degenerate.
_INSIDE = 1e-9  # of its cap: a weight that is so near an end of its range is at that end


class Risk:
    """(1 − aversion)·mean + aversion·CVaR. The weights λ are called the tail."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._chances, self.aversion = scenarios.chances, scenarios.aversion
        with np.errstate(divide="ignore", invalid="ignore"):
            self.caps = np.nan_to_num(np.minimum(self._chances / scenarios.alpha, _LARGEST_CAP))

    def __call__(self, costs: np.ndarray) -> float:
        if not np.isfinite(costs).all():
            return np.inf
        return float(self.weights(self.tail(costs)) @ costs)

    def weights(self, tail: np.ndarray) -> np.ndarray:
        return (1 - self.aversion) * self._chances + self.aversion * tail

    def tail(self, costs: np.ndarray) -> np.ndarray:
        """The costliest scenarios fill it."""
        order, tail = np.argsort(-costs, kind="stable"), np.empty(costs.size)
        caps = self.caps[order]
        tail[order] = np.clip(1 - (np.cumsum(caps) - caps), 0.0, caps)
        return np.where(tail > _INSIDE * self.caps, tail, 0.0)

    def threshold(self, costs: np.ndarray) -> float:
        """The value at risk: the least cost in the tail."""
        return float(costs[self.tail(costs) > 0].min())

    def is_inside(self, tail: np.ndarray) -> np.ndarray:
        return (tail > _INSIDE * self.caps) & (tail < (1 - _INSIDE) * self.caps)

    def choose(self, costs: np.ndarray, guess: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """So many scenarios whose weights are in doubt, and a tail near the guess that is exact in the others."""
        tail, distance = self.tail(costs), abs(costs - self.threshold(costs))
        distance[self.is_inside(guess)], distance[self.caps == 0] = -1.0, np.inf
        doubtful = np.sort(np.argsort(distance, kind="stable")[:count])
        tail[doubtful] = with_sum(guess[doubtful], self.caps[doubtful], tail[doubtful].sum())
        return doubtful, tail


def with_sum(guess: np.ndarray, caps: np.ndarray, total: float) -> np.ndarray:
    """Weights between 0 and the caps that add up to the total. If they can, those at an end stay there."""
    weights = np.clip(guess, 0.0, caps)
    for movable in (weights > 0) & (weights < caps), np.ones(weights.size, bool):
        missing = total - weights.sum()
        room = movable * (caps - weights if missing > 0 else weights)
        if room.sum() > 0:
            weights += room * np.clip(missing / room.sum(), -1.0, 1.0)
        if abs(total - weights.sum()) <= _INSIDE * total:
            break
    return weights
