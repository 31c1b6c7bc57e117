"""CVaR as the largest Σ λᵢJᵢ over 0 ≤ λᵢ ≤ pᵢ/alpha with Σ λᵢ = 1. Every rank has these arrays whole."""

import numpy as np

from pde_models.scenarios import Scenarios

_LARGEST_CAP = 2.0  # beyond one a cap does not bind. At one itself, a lone worst case would be degenerate.
_FEWEST_IN_DOUBT = 10  # beside the tied ones. Many scenarios lie closer together, and so get more.
_ROUND_OFF = 1e-14  # of a sum of weights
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
        """The scenarios in doubt, and a tail near the guess that is exact in the others.

        They stay `count` while that leaves room beside the tied ones.
        """
        is_tied, spare = self.is_inside(guess), _FEWEST_IN_DOUBT + int(costs.size**0.5) // 2
        if count < is_tied.sum() + spare // 2:
            count = int(min(2 * is_tied.sum() + spare, np.count_nonzero(self.caps)))
        tail, distance = self.tail(costs), abs(costs - self.threshold(costs))
        distance[is_tied], distance[self.caps == 0] = -1.0, np.inf
        doubtful = np.sort(np.lexsort((-tail, distance))[:count])
        tail[doubtful] = with_sum(guess[doubtful], self.caps[doubtful], tail[doubtful].sum())
        return doubtful, tail

    def can_ignore(self, costs: np.ndarray, marked: np.ndarray, tolerance: float) -> bool:
        """Whether no marked cost is above the others' threshold, beyond this share of the spread."""
        level = self.threshold(np.where(marked, -np.inf, costs))
        slack = tolerance * np.ptp(costs) + _ROUND_OFF * abs(level)
        return not (costs[marked & (self.caps > 0)] > level + slack).any()


def level(costs: np.ndarray, weights: np.ndarray, caps: np.ndarray, slope: float) -> float:
    """The threshold t that fits the weights: clip(λ + slope·(J − t), 0, cap) has the sum of λ.

    If whole scenarios fill the tail, any t between two costs does. The middle keeps clear of both kinks.
    """
    kinks = np.sort(np.concatenate([costs + weights / slope, costs + (weights - caps) / slope]))[::-1]
    sums = np.clip(weights + slope * (costs - kinks[:, None]), 0.0, caps).sum(axis=1)
    return float(np.interp(weights.sum() + _INSIDE * caps.min() * np.array([-1, 1]), sums, kinks).mean())


def with_sum(guess: np.ndarray, caps: np.ndarray, total: float) -> np.ndarray:
    """Weights between 0 and the caps that add up to the total. If they can, those at an end stay there."""
    weights = np.where(guess < _INSIDE * caps, 0.0, np.where(guess > (1 - _INSIDE) * caps, caps, guess))
    for may_leave_end in False, True:
        if abs(missing := total - weights.sum()) <= _ROUND_OFF:
            break
        up, down = caps - weights, weights
        room = (up if missing > 0 else down) if may_leave_end else up * down / caps
        weights = weights + room * missing / max(room.sum(), abs(missing))
    return weights
