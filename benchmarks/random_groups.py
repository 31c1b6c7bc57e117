"""The random programs, with Euclidean norms over groups of their unknowns.

The weighted entries of a group that is on are whole numbers, times a power of two, whose norm is whole too.
So the known solution stays exact. Clarabel's cones confirm it in plain units.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks import random_programs
from benchmarks.campaigns.cones import interior_point
from benchmarks.campaigns.quadratic import Affine, stacked
from benchmarks.programs import HingeProgram
from benchmarks.random_programs import HESSIANS, RULE, in_random_units, random_program, solve_program
from benchmarks.selection import Selection
from benchmarks.table import Row

COUNT, QUICK_COUNT = 200, 8
LIMIT_SECONDS = 5  # so that one solve that goes on for ever does not take its batch along


class Grouped(NamedTuple):
    x: np.ndarray
    labels: np.ndarray  # −1 for none
    weights: np.ndarray
    slope: np.ndarray  # a subgradient of the norms at x

    def matrices(self) -> list[sp.csr_array]:
        rows = sp.diags_array(self.weights, format="csr")
        return [rows[self.labels == label] for label in set(self.labels) - {-1}]


def groups(selection: Selection) -> None:
    """As `programs`, with norms over groups. Those that are off must come back as exact zeros."""
    random_programs.run(
        selection, "groups", "Random programs with groups", QUICK_COUNT if selection.quick else COUNT
    )


def solve_batch(hessian: str, seeds: list[int], parameters: Row) -> Row:
    parameters = {"pmm_max_time": LIMIT_SECONDS} | parameters
    return {"rows": [solve_case(hessian, seed, parameters) for seed in seeds]}


def solve_case(hessian: str, seed: int, parameters: Row) -> Row:
    random = np.random.default_rng([seed, HESSIANS.index(hessian), 1])
    own = random_groups(random)
    program, solution = random_program(hessian, random, own.x)
    program = replace(program, smooth=replace(program.smooth, c=program.smooth.c - own.slope))

    def excess(x: np.ndarray) -> float:
        found, least = (
            program.objective(z) + sum(np.linalg.norm(G @ z) for G in own.matrices()) for z in (x, solution)
        )
        return float(abs(found - least) / (1 + abs(least)))

    assert excess(by_clarabel(program, own)) <= RULE, seed
    restated, units = in_random_units(program, random)
    x, row = solve_program(
        restated, parameters, groups=own.labels, group_l1=restated.weight * units * own.weights
    )
    errors = [excess(units * x), program.smooth.violation(units * x)]
    if hessian in HESSIANS[:2]:
        errors.append(float(np.linalg.norm(units * x - solution) / (1 + np.linalg.norm(solution))))
    is_off = (own.labels >= 0) & ~np.isin(own.labels, own.labels[solution != 0])
    row["not_zero"] = bool(x[is_off].any())
    error = np.linalg.norm(x - solution / units) / (np.linalg.norm(solution / units) or 1.0)
    plain = solve_program(program, parameters, groups=own.labels, group_l1=own.weights)[1]["newton"]
    return row | {"seed": seed, "plain_error": max(errors), "error": error, "plain": plain}


def random_groups(random: np.random.Generator) -> Grouped:
    """Their members are scattered, so that on several ranks they have several owners."""
    size = int(random.integers(4, 30))
    labels = np.append(0, random.integers(-1, size // 3 + 1, size - 1))
    x, weights, slope = random.integers(-64, 65, size) / 32, np.ones(size), np.zeros(size)
    for label in set(labels) - {-1}:
        own = labels == label
        count, strength = int(own.sum()), random.integers(1, 17) / 128
        whole: np.ndarray = np.zeros(count, int)
        while not whole.any() or math.isqrt(int(whole @ whole)) ** 2 != whole @ whole:
            whole = random.integers(-9, 10, count)
        factors, norm = 2.0 ** random.integers(-2, 3, count), math.isqrt(int(whole @ whole))
        is_on = random.random() < 0.5
        x[own], weights[own] = is_on * whole / factors / 8, strength * norm * factors
        slope[own] = strength * factors * whole * (1 if is_on else random.integers(0, 8) / 8)
    return Grouped(x, labels, weights, slope)


def by_clarabel(program: HingeProgram, own: Grouped) -> np.ndarray:
    p = program.lifted()
    A = sp.vstack([p.A, sp.eye_array(p.c.size)], format="csr")
    lower, upper = np.append(p.b_lower, p.lower), np.append(p.b_upper, p.upper)
    is_equal = lower == upper
    sides = (1, upper, is_equal), (1, upper, ~is_equal), (-1, lower, ~is_equal)
    rows = [Affine(sign * A[k], -sign * b[k]) for sign, b, kind in sides for k in [kind & np.isfinite(b)]]
    x = interior_point(Affine(p.Q, p.c), stacked(rows, p.c.size), int(is_equal.sum()), own.matrices())[0]
    return x[: own.x.size]
