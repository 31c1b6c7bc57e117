"""Problems in SciPy form, for the peers to solve and for checking any solver's x independently."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass
class QuadraticProgram:
    """Minimise constant + c'x + ½ x'Qx subject to b_lower ≤ Ax ≤ b_upper and lower ≤ x ≤ upper."""

    c: np.ndarray
    Q: sp.csr_array
    A: sp.csr_array
    b_lower: np.ndarray
    b_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constant: float = 0.0

    def objective(self, x: np.ndarray) -> float:
        return float(self.constant + self.c @ x + x @ (self.Q @ x) / 2)

    def violation(self, x: np.ndarray) -> float:
        """The largest violation of a row or a bound, relative to 1 + |bound|."""
        rows = self.A @ x
        values = np.concatenate([rows, x, -rows, -x])
        bounds = np.concatenate([self.b_upper, self.upper, -self.b_lower, -self.lower])
        finite = np.isfinite(bounds)
        return float(np.max((values - bounds)[finite] / (1 + abs(bounds[finite])), initial=0))


@dataclass
class HingeProgram:
    """A quadratic program with weight · Σ (Cx + d)₊ + Σ l1_i |x_i| added to its objective."""

    smooth: QuadraticProgram
    C: sp.csr_array
    d: np.ndarray
    weight: float
    l1: np.ndarray

    def objective(self, x: np.ndarray) -> float:
        hinges = np.maximum(self.C @ x + self.d, 0).sum()
        return float(self.smooth.objective(x) + self.weight * hinges + self.l1 @ abs(x))

    def lifted(self) -> QuadraticProgram:
        """The same problem with one more unknown, after x, for each hinge and for each |x| = x + 2 (−x)₊."""
        smooth, sparse = self.smooth, np.flatnonzero(self.l1)
        C = sp.vstack([self.C, -sp.eye_array(smooth.c.size, format="csr")[sparse]])
        d = np.concatenate([self.d, np.zeros(sparse.size)])
        return QuadraticProgram(
            c=np.concatenate([smooth.c + self.l1, np.full(self.d.size, self.weight), 2 * self.l1[sparse]]),
            Q=sp.block_diag([smooth.Q, sp.csr_array((d.size, d.size))], format="csr"),
            A=sp.block_array([[smooth.A, None], [C, -sp.eye_array(d.size)]], format="csr"),
            b_lower=np.concatenate([smooth.b_lower, np.full(d.size, -np.inf)]),
            b_upper=np.concatenate([smooth.b_upper, -d]),
            lower=np.concatenate([smooth.lower, np.zeros(d.size)]),
            upper=np.concatenate([smooth.upper, np.full(d.size, np.inf)]),
            constant=smooth.constant,
        )
