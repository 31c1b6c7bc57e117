"""The proximal map along chains in time, against its conditions of optimality."""

import numpy as np
import pytest

from pmm_petsc.control.chains import Chains
from pmm_petsc.nonsmooth.piecewise import Piecewise


def drawn(seed, size):
    """Chains of unlike lengths and stiffness in a shuffled order, and their dense matrix."""
    rng = np.random.default_rng(seed)
    link = 10 ** rng.uniform(-2, 3) * rng.random(size) * (rng.random(size) < 0.9)
    link[:1] = 0
    diagonal, order = link + np.roll(link, -1) + rng.uniform(0.1, 1, size), rng.permutation(size)
    T = np.zeros((size, size))
    T[np.ix_(order, order)] = np.diag(diagonal) - np.eye(size, k=1) * link - (np.eye(size, k=1) * link).T
    l1 = rng.random(size) * (rng.random(size) < 0.8)
    f = Piecewise(-rng.random(size), np.where(rng.random(size) < 0.5, 1, np.inf), np.zeros(size), -l1, l1)
    return Chains(f, T.__matmul__, order, diagonal, link), T, rng.normal(size=(2, size))


@pytest.mark.parametrize("size", [0, 1, 60])
@pytest.mark.parametrize("method", ["project", "settled"])
def test_chains_settle_on_the_graph_of_the_subgradient(method, size):
    for seed in range(30):
        chains, T, (value, multiplier) = drawn(seed, size)
        f, (x, slope, active) = chains.f, getattr(chains, method)(value.copy(), multiplier.copy(), 0.3)
        np.testing.assert_allclose(T @ (x - value) + 0.3 * (x - value), multiplier - slope, atol=1e-8)
        least = np.where(x == f.lower, -np.inf, np.where(x > 0, f.right, f.left))
        most = np.where(x == f.upper, np.inf, np.where(x < 0, f.left, f.right))
        assert np.all((f.lower <= x) & (x <= f.upper) & (least <= slope) & (slope <= most))
        assert np.all(((x == 0) | (x == f.lower) | (x == f.upper))[active])
