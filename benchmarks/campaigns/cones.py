"""Quadratic programs with Euclidean norms over groups, solved to round-off without the solver's code.

Clarabel's cones tell which groups are zero, but leave an error near the root of their gap. Newton's method
removes it. Each step is a quadratic program, in which the norm of a zero group gives way to a
piecewise-linear function below it. If the group stays zero under that, it does so under the norm.
"""

from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from benchmarks.campaigns.quadratic import Affine, Program, stacked

MAX_STEPS = 12
SETTLED = 1e-7  # the last step of a group beside its norm, which leaves about the square of that
ZERO = 1e-11  # beside the size to expect


class Optimum(NamedTuple):
    x: np.ndarray
    move: np.ndarray  # by noise in the data, or NaN if the optimum was not confirmed
    #: For each group, the norm of a subgradient. Below 1 the group is zero, with so much to spare.
    pulls: np.ndarray


def minimise(
    program: Program, groups: list[sp.csr_array], sizes: np.ndarray, gain: float, noise: float
) -> Optimum:
    """With |G x| added for each G in `groups`. The rest is as in `Program.minimise`."""
    if not groups:
        return Optimum(*program.minimise(sizes, gain, noise), np.zeros(0))
    scaled = [sp.csr_array(G * sizes) for G in groups]
    units = np.array([abs(G).max() for G in scaled])
    slope, rows = program.lifted(sizes, gain)
    x, duals = interior_point(slope, rows, len(program.equations.offset), [G / gain for G in scaled])
    x = sizes * x[: len(sizes)]

    def norms(x: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(G @ x) for G in groups]) / units

    pulls = np.array([np.linalg.norm(dual) for dual in duals])
    is_on = norms(x) > np.maximum(1 - pulls, ZERO)
    for _ in range(MAX_STEPS):
        new, move = _model(program, groups, x, is_on, duals).minimise(sizes, gain, noise)
        is_right = np.where(is_on, norms(new - x) <= SETTLED * norms(x), norms(new) <= ZERO)
        if is_right.all():
            return Optimum(new, move, np.where(is_on, 1.0, pulls))
        is_ahead = np.array([(G @ x) @ (G @ new) > 0 for G in groups])
        x, is_on = new, (norms(new) > ZERO) & (is_ahead | ~is_on)
    return Optimum(x, np.nan * x, pulls)


def _model(
    program: Program, groups: list[sp.csr_array], x: np.ndarray, is_on: np.ndarray, duals: list[np.ndarray]
) -> Program:
    """About x. The function below a norm is d'z + δ |z|₁, whose slopes lie within the unit ball."""
    slopes, curvatures, hinges, weights = [], [], [program.hinges], [program.weights]
    for G, on, dual in zip(groups, is_on, duals, strict=True):
        count, norm = G.shape[0], np.linalg.norm(G @ x)
        slopes.append(d := G @ x / norm if on else dual / max(1, np.linalg.norm(dual)))
        curvatures.append((np.eye(count) - np.outer(d, d)) / norm if on else sp.csr_array((count, count)))
        if not on and (room := (1 - np.linalg.norm(d)) / np.sqrt(count)) > 0:
            hinges += [Affine(sign * G, np.zeros(count)) for sign in (1, -1)]
            weights.append(np.full(2 * count, room))
    G, (H, g) = sp.vstack(groups, format="csr"), program.slope
    slope = Affine(sp.csr_array(H + G.T @ sp.block_diag(curvatures) @ G), g + G.T @ np.concatenate(slopes))
    return program._replace(slope=slope, hinges=stacked(hinges, len(x)), weights=np.concatenate(weights))


def interior_point(
    slope: Affine, rows: Affine, equations: int, groups: list[sp.csr_array]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The optimum and a subgradient of each norm. The groups may leave out the last columns."""
    size, count, units = len(slope.offset), len(groups), np.array([abs(G).max() for G in groups])
    blocks = [[rows.matrix, None]]
    for number, (G, unit) in enumerate(zip(groups, units, strict=True)):
        wide = sp.csr_array((G.data, G.indices, G.indptr), (G.shape[0], size))
        blocks += [[None, -sp.eye_array(1, count, k=number)], [wide / unit, None]]
    A, widths = sp.csc_matrix(sp.block_array(blocks)), [1 + G.shape[0] for G in groups]
    P = sp.csc_matrix(sp.triu(sp.block_diag([slope.matrix, sp.csr_array((count, count))])))
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(rows.offset) - equations)]
    cones += map(clarabel.SecondOrderConeT, widths)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.static_regularization_constant = False, 1e-10
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    b = np.append(-rows.offset, np.zeros(sum(widths)))
    solution = clarabel.DefaultSolver(P, np.append(slope.offset, units), A, b, cones, settings).solve()
    duals = np.split(np.array(solution.z)[len(rows.offset) :], np.cumsum(widths)[:-1])
    return np.array(solution.x)[:size], [dual[1:] / dual[0] for dual in duals]
