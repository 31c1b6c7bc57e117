"""The proximal map and the exact line search, against brute force."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize_scalar

from pmm_petsc.nonsmooth.line_search import step_length
from pmm_petsc.nonsmooth.piecewise import Piecewise


def random_terms(rng, size):
    """Few distinct values, so that bounds and kinks often coincide."""
    lower, upper = np.sort(rng.integers(-2, 3, (2, size)).astype(float), axis=0)
    lower[rng.random(size) < 0.4], upper[rng.random(size) < 0.4] = -np.inf, np.inf
    kink, left, right = rng.integers([[-2], [-2], [0]], [[3], [1], [3]], (3, size)).astype(float)
    return Piecewise(lower, upper, kink, left, right)


def envelope(terms, centre, weight):
    """The minimiser and minimum of f(s) + weight (s − centre)²/2, by trying every place where it can be."""
    places = np.clip(
        [centre - terms.left / weight, centre - terms.right / weight, terms.kink], terms.lower, terms.upper
    )
    offset = places - terms.kink
    values = np.maximum(terms.left * offset, terms.right * offset) + weight * (places - centre) ** 2 / 2
    return np.choose(values.argmin(axis=0), places), values.min(axis=0)


@pytest.mark.parametrize("size", [5000, 40_000])  # in one piece, and in chunks
def test_project_is_the_proximal_map(size):
    rng = np.random.default_rng(0)
    terms = random_terms(rng, size)
    value, multiplier = 3 * rng.standard_normal((2, size))
    weight = 10 ** rng.uniform(-2, 2, size)
    point = terms.project(value, multiplier, weight)
    expected, _ = envelope(terms, value + multiplier / weight, weight)
    on_kink = (expected == terms.kink) & (terms.left < terms.right)
    assert point.value == pytest.approx(expected, abs=1e-10)
    assert point.multiplier == pytest.approx(multiplier + weight * (value - expected), abs=1e-10)
    assert np.array_equal(point.active, on_kink | (expected == terms.lower) | (expected == terms.upper))
    assert np.array_equal(point.value[point.active], expected[point.active])


@pytest.mark.parametrize("weight", [1e-6, 1.0, 1e18])
def test_points_of_the_graph_stay_for_any_weight(weight):
    rng, size = np.random.default_rng(1), 1000
    terms = random_terms(rng, size)
    point = terms.project(*3 * rng.standard_normal((2, size)), np.ones(size))
    again = terms.project(point.value, point.multiplier, np.full(size, weight))
    assert again.value == pytest.approx(point.value, abs=1e-9)
    assert again.multiplier == pytest.approx(point.multiplier, abs=1e-12)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("size", [1, 2, 10, 200, 40_000])
def test_the_line_search_finds_the_minimum(size):
    comm = MPI.COMM_WORLD
    own = np.array_split(np.arange(size), comm.size)[comm.rank]
    for seed in range(20 if comm.size == 1 and size <= 200 else 3):
        rng = np.random.default_rng([size, seed])
        terms, beta, curvature = random_terms(rng, size), 10 ** rng.uniform(-1, 2, size), rng.uniform(0.1, 9)
        centre, speed = 2 * rng.standard_normal((2, size))
        point = terms.project(centre, np.zeros(size), beta)
        # The slope of the smooth part for which a step of one is Newton's.
        slope = -curvature - (beta * point.active) @ speed**2 - point.multiplier @ speed

        def merit(t, terms=terms, beta=beta, centre=centre, speed=speed, smooth=(curvature / 2, slope, 0)):
            return np.polyval(smooth, t) + envelope(terms, centre + t * speed, beta)[1].sum()

        mine = type(point)(*(part[own] for part in point))
        length = step_length(comm, terms[own], beta[own], mine, speed[own], curvature / comm.size)
        assert length == pytest.approx(minimize_scalar(merit, bracket=(0, 1), tol=1e-10).x, rel=1e-5)
