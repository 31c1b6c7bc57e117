"""The groups on the smoothed path. Each norm is a second-order cone, with Nesterov and Todd's scaling.

With v = d∘x, the slack is s = (t, v) for t > ‖v‖, and the dual slack is z = (1, −ζ) for a subgradient ζ with
‖ζ‖ < 1. Along the path their Jordan product is a multiple of (1, 0).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pmm_petsc.nonsmooth.groups import Curvature, Groups

_LEAST_PRODUCT = 0.1  # of the mean, which is the band of Gondzio's correctors
_ROOM = 1e-14  # to the edge of a cone, below which round-off would leave it


class Pair(NamedTuple):
    """A vector in each cone's space."""

    head: np.ndarray  # by group
    tail: np.ndarray  # by member

    def plus(self, factor: float, other: Pair) -> Pair:
        return Pair(self.head + factor * other.head, self.tail + factor * other.tail)


class Cones:
    """Call one of the starts, and `linearise` before each step."""

    slack: Pair
    dual_slack: Pair

    def __init__(self, groups: Groups, x: np.ndarray, shares: np.ndarray) -> None:
        self.groups, self._sums, self._spread = groups, groups.membership.sums, groups.membership.spread
        self.shares, self._v = self._sums(shares[groups.entries]), groups.weights * x[groups.entries]
        self._norm, self._unit = groups.norms(x), groups.membership.norms(groups.weights)

    def start_far_inside(self, primal: float) -> None:
        self.slack = Pair(self._norm + primal * self._unit, self._v)
        self.dual_slack = Pair(np.ones(self.shares.size), np.zeros(self._v.size))

    def start_beside(self, multiplier: np.ndarray, level: float, balance: float) -> None:
        """Both (t − ‖v‖)(1 + ‖ζ‖) and (t + ‖v‖)(1 − ‖ζ‖) become at least the share of this level."""
        zeta, share, norm = multiplier / self.groups.weights, level * self.shares, self._norm
        size = self.groups.membership.norms(zeta)
        least = np.minimum(share / np.maximum(2 * norm, self._unit * np.sqrt(share / balance)), 0.5)
        room = np.maximum(1 - size, least)
        zeta *= self._spread((1 - least) / np.maximum(size, 1 - least))
        self.slack = Pair(norm + np.maximum(share / (2 - room), share / room - 2 * norm), self._v)
        self.dual_slack = Pair(np.ones(share.size), -zeta)

    def keep_inside(self, level: float) -> None:
        """Raise the two products to a share of the level. t is free, and ζ moves by no more than that."""
        (t, v), tail, least = self.slack, self.dual_slack.tail, _LEAST_PRODUCT * level * self.shares
        norm, size = map(self.groups.membership.norms, (v, tail))
        t = np.maximum(t, norm * (1 + _ROOM) + least / 2)
        most = 1 - np.clip(least / (t + norm), _ROOM, 0.5)
        self.slack = Pair(t, v)
        self.dual_slack = self.dual_slack._replace(tail=tail * self._spread(most / np.maximum(size, most)))

    @property
    def multiplier(self) -> np.ndarray:
        return -self.groups.weights * self.dual_slack.tail

    def products(self, slack: Pair, dual_slack: Pair) -> np.ndarray:
        return slack.head * dual_slack.head + self._sums(slack.tail * dual_slack.tail)

    def linearise(self) -> Curvature:
        s, z = self.slack, self.dual_slack
        size_s, size_z = np.sqrt(self._lorentz(s, s)), np.sqrt(self._lorentz(z, z))
        twice = np.sqrt(2 + 2 * self.products(s, z) / (size_s * size_z))
        by_s, by_z = 1 / (size_s * twice), 1 / (size_z * twice)
        self._w = w = Pair(by_s * s.head + by_z, self._spread(by_s) * s.tail - self._spread(by_z) * z.tail)
        self._eta, self._corner = np.sqrt(size_s / size_z), 2 * w.head**2 - 1
        d = self.groups.weights / self._spread(self._eta)
        return Curvature(self.groups, d**2, d * w.tail * self._spread(np.sqrt(2 / self._corner)))

    def aim(self, level: float, predictor: tuple[Pair, Pair] | None = None, share: float = 0.0) -> np.ndarray:
        """At this level, less a share of a predictor's product. Returns the multiplier's change at dx = 0."""
        s, z = self.slack, self.dual_slack
        factor = level * self.shares / self._lorentz(s, s)
        self._q = q = Pair(factor * s.head, -self._spread(factor) * s.tail).plus(-1.0, z)
        if predictor is not None:
            a, b, scaled = self._scaled(predictor[0], -1), self._scaled(predictor[1], 1), self._scaled(z, 1)
            product = Pair(self.products(a, b), self._spread(a.head) * b.tail + self._spread(b.head) * a.tail)
            head = self._lorentz(scaled, product) / self._lorentz(scaled, scaled)
            tail = (product.tail - self._spread(head) * scaled.tail) / self._spread(scaled.head)
            self._q = q = q.plus(-share, self._scaled(Pair(head, tail), -1))
        return -self.groups.weights * (
            q.tail + self._w.tail * self._spread(2 * self._w.head * q.head / self._corner)
        )

    def direction(self, dx: np.ndarray) -> tuple[Pair, Pair]:
        """Of the slack and the dual slack, from dz = q − W⁻²ds with the head of z held."""
        w, q, dv = self._w, self._q, self.groups.weights * dx[self.groups.entries]
        along = self._sums(w.tail * dv)
        dt = (self._eta**2 * q.head + 2 * w.head * along) / self._corner
        pull = w.tail * self._spread((2 * self._eta**2 * w.head * q.head + 2 * along) / self._corner) - dv
        return Pair(dt, dv), Pair(np.zeros(dt.size), q.tail + pull / self._spread(self._eta**2))

    def rate(self, point: Pair, step: Pair) -> np.ndarray:
        """The reciprocal of the length at which each cone is left."""
        a, b, c = self._lorentz(step, step), self._lorentz(point, step), self._lorentz(point, point)
        return (np.sqrt(np.maximum(b * b - a * c, 0.0)) - b) / c

    def _lorentz(self, a: Pair, b: Pair) -> np.ndarray:
        return a.head * b.head - self._sums(a.tail * b.tail)

    def _scaled(self, a: Pair, power: int) -> Pair:
        """W·a or W⁻¹·a."""
        w, factor = self._w, self._eta**power
        along = self._sums(w.tail * a.tail)
        tail = a.tail + w.tail * self._spread(power * a.head + along / (1 + w.head))
        return Pair(factor * (w.head * a.head + power * along), self._spread(factor) * tail)
