"""Euclidean norms over groups of entries, Σ ‖d∘s‖₂, beside the bounds and L¹ terms of those entries.

Where a group is zero all its entries are active. Elsewhere the norm is smooth, with the Hessian
diag(d²)/r − (d²s)(d²s)'/r³ for r = ‖d∘s‖. All methods are collective.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.membership import Membership
from pmm_petsc.backend.reductions import EPSILON, anywhere
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point

_TINY = float(np.finfo(float).tiny) ** 0.5
_SETTLED, _MOST_STEPS = 1e-13, 60  # of the search for a norm, which takes about five


@dataclass(frozen=True, eq=False)
class Groups:
    membership: Membership
    entries: np.ndarray  # where the members are
    weights: np.ndarray  # d > 0

    def norms(self, value: np.ndarray) -> np.ndarray:
        return self.membership.norms(self.weights * value[self.entries])

    def gradient(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each member: that of its group's norm, and that norm. Both are zero in a zero group."""
        norm = self.membership.spread(self.norms(value))
        return self.weights**2 * value[self.entries] / np.maximum(norm, _TINY), norm

    def curvature(self, point: Point, beta: np.ndarray) -> Curvature:
        """dm/dx on the free members, which is (T⁻¹ + 1/β)⁻¹ for the Hessian T."""
        entries, membership, d = self.entries, self.membership, self.weights
        norm, is_free = np.maximum(membership.spread(self.norms(point.value)), _TINY), ~point.active[entries]
        direction, diagonal = d * point.value[entries] / norm, is_free * d**2 / norm
        soft = 1 / (1 + diagonal / beta[entries])
        left = membership.spread(np.maximum(membership.sums(direction**2 * soft), _TINY))
        return Curvature(self, soft * diagonal, soft * direction * np.sqrt(diagonal / left))

    def rounded(self, point: Point, limit: float) -> Point | None:
        """With each group below the limit at zero, where its multiplier still holds, if there is one."""
        size = self.membership.spread(self.membership.norms(point.value[self.entries]))
        faint = self.entries[(size > 0) & (size <= limit)]
        if not anywhere(self.membership.comm, faint.size > 0):
            return None
        value, active = point.value.copy(), point.active.copy()
        value[faint], active[faint] = 0.0, True
        return Point(value, point.multiplier, active)

    def in_units(self, unit: np.ndarray, objective: float) -> Groups:
        return replace(self, weights=self.weights * unit[self.entries] / objective)

    def among(self, chosen: np.ndarray) -> Groups:
        """For the entries that a mask selects, of which the members are some."""
        return replace(self, entries=np.cumsum(chosen)[self.entries] - 1)


@dataclass(frozen=True, eq=False)
class Curvature:
    """diag(diagonal) − Σ vv' on the members, with one v for each group."""

    groups: Groups
    diagonal: np.ndarray
    vector: np.ndarray

    @cached_property
    def _work(self) -> tuple[np.ndarray, ...]:
        return *np.empty((2, self.vector.size)), np.empty(self.groups.membership.size)

    def add_rank_ones(self, x: np.ndarray, out: np.ndarray, sign: float) -> None:
        """out += sign · Σ vv'x, with no allocation."""
        (first, second, sums), membership, entries = self._work, self.groups.membership, self.groups.entries
        np.multiply(x.take(entries, out=first, mode="clip"), self.vector, out=first)
        membership.spread(np.multiply(membership.sums(first, sums), sign, out=sums), first)
        first *= self.vector
        out.put(entries, np.add(out.take(entries, out=second, mode="clip"), first, out=first))

    def times(self, x: np.ndarray) -> np.ndarray:
        out, entries = np.zeros(x.size), self.groups.entries
        out[entries] = self.diagonal * x[entries]
        self.add_rank_ones(x, out, -1.0)
        return out

    def inverse(self, whole: np.ndarray) -> Curvature:
        """With the rank ones that (diag(whole) − Σ vv')⁻¹ has beside 1/whole, after Sherman and Morrison."""
        membership, solved = self.groups.membership, self.vector / whole[self.groups.entries]
        left = np.maximum(1 - membership.sums(self.vector * solved), EPSILON)
        return replace(self, vector=solved * membership.spread(left**-0.5))

    def rows(self, width: int) -> PETSc.Mat:
        """A new matrix with the rows v'."""
        columns = self.groups.membership.columns(self.groups.entries, self.vector, width)
        rows = columns.transpose(PETSc.Mat())
        columns.destroy()
        return rows


@dataclass
class Grouped(Piecewise):
    """The members have their kinks at zero. Indexing and calling leave the groups out."""

    groups: Groups

    @cached_property
    def _members(self) -> Piecewise:
        return self[self.groups.entries]

    def parts(self) -> Iterator[tuple[slice, Piecewise]]:
        yield slice(0, self.kink.size), self

    def total(self, value: np.ndarray) -> float:
        return super().total(value) + float(self.groups.norms(value).sum())

    def project(self, value: np.ndarray, multiplier: np.ndarray, weight: np.ndarray) -> Point:
        point, entries, f, d = (
            super().project(value, multiplier, weight),
            self.groups.entries,
            self._members,
            self.groups.weights,
        )
        membership, weight, multiplier = self.groups.membership, weight[entries], multiplier[entries]
        force = weight * value[entries] + multiplier
        norm = membership.spread(self._norms(force, weight, point.value))
        # With its norm r known, each member has the further term d²s²/2r.
        stiffer = weight + d**2 / np.maximum(norm, _TINY)
        moved, slope, active = f.project(value[entries] * (weight / stiffer), multiplier, stiffer)
        point.value[entries] = moved * (norm > 0)
        gradient, norm = self.groups.gradient(point.value)
        point.multiplier[entries] = np.where(norm > 0, slope + gradient, force)
        point.active[entries] = active | (norm == 0)
        return point

    def _norms(self, force: np.ndarray, weight: np.ndarray, without_groups: np.ndarray) -> np.ndarray:
        """The root r of ‖d∘s(r)‖ = r, for s(r) = clip(shrink(force)/(weight + d²/r)), or zero.

        Newton's method on r/‖d∘s(r)‖, which is linear for equal weights, keeps within a bracket.
        """
        f, d, membership = self._members, self.groups.weights, self.groups.membership
        pull, square = d * (force - np.clip(force, f.left, f.right)), d * d
        lower, upper, reach = d * f.lower, d * f.upper, self.groups.norms(without_groups)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            at_zero = membership.norms(np.clip(pull / square, lower / _TINY, upper / _TINY))
            low, high = np.zeros(reach.size), reach * (at_zero > 1)
            norm = high * (1 - 1 / np.maximum(at_zero, 1))
            for _ in range(_MOST_STEPS):
                r = membership.spread(np.maximum(norm, _TINY))
                divisor = weight * r + square
                free = pull / divisor
                share = np.clip(free, lower / r, upper / r)  # d∘s/r
                size = membership.norms(share)
                slope = membership.sums(share * share * np.where(share == free, weight / divisor, 1 / r))
                is_open = (np.abs(size - 1) > _SETTLED) & (high - low > _SETTLED * high)
                if not anywhere(membership.comm, is_open.any()):
                    break
                low, high = np.where(size > 1, norm, low), np.where(size > 1, high, norm)
                newton = norm + size**2 * (size - 1) / slope
                inside = np.where((low < newton) & (newton <= high), newton, (low + high) / 2)
                norm = np.where(is_open, inside, norm)
        return norm

    def nearest(self, value: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        multiplier, active = super().nearest(value, wanted)
        entries, (own, norm) = self.groups.entries, self.of_groups(value, wanted)
        multiplier[entries] = own + np.clip(
            wanted[entries] - own, *self._members.subgradients(value[entries])
        )
        active[entries] |= norm == 0
        return multiplier, active

    def of_groups(self, value: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each member: the groups' part of the `nearest` subgradient, and its group's norm."""
        gradient, norm = self.groups.gradient(value)
        excess, size = self._excess(value, wanted)
        return np.where(norm > 0, gradient, excess / np.maximum(size, 1.0)), norm

    def _excess(self, value: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the members' own terms cannot take of a multiplier, and its dual norm ‖excess/d‖."""
        entries, membership = self.groups.entries, self.groups.membership
        excess = wanted[entries] - np.clip(wanted[entries], *self._members.subgradients(value[entries]))
        return excess, membership.spread(membership.norms(excess / self.groups.weights))

    def margin(self, value: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """A zero group that is held by m has m‖d∘e‖ ≥ m Σ dᵢ|eᵢ|/√n."""
        entries, membership, d = self.groups.entries, self.groups.membership, self.groups.weights
        margin, (gradient, norm) = super().margin(value, wanted), self.groups.gradient(value)
        count = membership.spread(membership.sums(np.ones(d.size)))
        alone = self._members.margin(value[entries], wanted[entries] - gradient)
        margin[entries] = np.where(norm > 0, alone, (1 - self._excess(value, wanted)[1]) * d / np.sqrt(count))
        return margin

    def within_pieces(self, before: Point, after: Point) -> Point:
        """The members' pieces are curved, so they are projected."""
        point, entries = super().within_pieces(before, after), self.groups.entries
        projected = self.project(after.value, after.multiplier, np.ones(after.value.size))
        for part, own in zip(point, projected, strict=True):
            part[entries] = own[entries]
        return point


def with_groups(f: Piecewise, groups: Groups | None) -> Piecewise:
    return f if groups is None else Grouped(f.lower, f.upper, f.kink, f.left, f.right, groups)
