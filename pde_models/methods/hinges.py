"""The linearised costs ℓᵢ of the scenarios whose weights λᵢ are in doubt, as rows for the model of a risk.

With ℓ̄ their weighted mean, the model adds to the weighted problem, after Rockafellar and Uryasev,

    aversion · ( t Σ λᵢ + Σ capᵢ max(ℓᵢ − ℓ̄ − t, 0) ).

Its multipliers are the next weights. An adjoint solve makes each ℓᵢ a function of the controls alone. Its
error only slows the iteration: where the weights stay, the added terms have no slope.
"""

import numpy as np
from mpi4py import MPI
from scipy import sparse

from pde_models.methods.model import Model
from pde_models.methods.risk import Risk, level
from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.tiles import spans, tiles_of

_ADJOINT_TOLERANCE = 1e-3  # about the rate at which the weights converge in the end
_PROXIMAL = 1e-3  # the curvature of t, times that which the controls give the dual problem; likewise a rate
_WEIGHTLESS = 1e-12  # the share of t in the norm of the control


class Hinges:
    """Each row is multiplied by aversion·cap, and is the sum of the members' parts. t counts from zero."""

    #: If K is singular or unstable: the slopes by the states, and the gradient that cancels their mean.
    on_states: sparse.csr_array | None = None
    pull: np.ndarray | float = 0.0

    def __init__(self, model: Model, risk: Risk, doubtful: np.ndarray, tail: np.ndarray) -> None:
        stages, costs, comm = model.stages, model.discretisation.costs, model.comm
        assert costs is not None
        simulation, members, weights = model.solver._simulation(), stages.members, tail[doubtful]
        #: For each hinge: its row's derivative by −t, and its multiplier λ/cap.
        self.slopes, self.shares = risk.aversion * risk.caps[doubtful], weights / risk.caps[doubtful]
        is_own = np.isin(stages.numbers, doubtful) & stages.is_own
        places, gradients = (
            np.searchsorted(doubtful, stages.numbers[is_own]),
            costs.on_states * is_own[:, None],
        )
        #: For each scenario of this member that is in doubt, that of its own cost.
        self.adjoints, values = np.zeros(gradients.shape), costs.values
        rows = np.zeros((doubtful.size, costs.on_controls.shape[1]))
        rows[places], reach = costs.on_controls[is_own], np.zeros(doubtful.size)
        if simulation.is_exact:
            wanted = np.repeat(members.total(is_own) > 0, stages.steps)
            simulation.solve_adjoint(gradients.ravel(), self.adjoints.ravel(), _ADJOINT_TOLERANCE, wanted)
            residuals = model.discretisation.expansion.residual.reshape(gradients.shape)
            values = values - comm.allreduce(np.einsum("sk,sk->s", self.adjoints, residuals))
            rows[places] -= self._through_states(model, np.flatnonzero(is_own))
        else:
            self.on_states = self._by_states(gradients, is_own, places)
            self.pull = -risk.aversion * costs.gradient(is_own * stages.of_member(tail))
            squares = np.square(gradients * simulation.state_units.reshape(gradients.shape)).sum(axis=1)
            reach += stages.of_all(comm.allreduce(squares))[doubtful]
        differences = members.total(rows) - weights @ members.total(rows) / weights.sum()
        self.on_controls = self.slopes[:, None] * (
            differences / members.size if simulation.is_exact else rows
        )
        values = stages.of_all(values)

        # A slight proximal term on t keeps the model strongly convex, and so its error bound finite.
        units = members.first(simulation.control_units)
        reach += comm.allreduce(np.square(differences * units).sum(axis=1))
        slope = 1 / (reach.max() or abs(values).max() or 1.0)  # of the weights, by the costs
        self.values = self.slopes * (
            values[doubtful] - level(values[doubtful], weights, risk.caps[doubtful], slope)
        )
        self.curvature = risk.aversion * _PROXIMAL * slope
        in_norm = units**2 * members.total(model.fields.weights[model.fields.controls])
        self.weight = _WEIGHTLESS * self.curvature * comm.allreduce(in_norm.min(initial=np.inf), MPI.MIN)

    def _through_states(self, model: Model, scenarios: np.ndarray) -> np.ndarray:
        """B'p for each of them."""
        blocks, first = spans(model.fields.columns), model.fields.states.stop
        pulls = {scenario: np.zeros(model.fields.size - first) for scenario in scenarios.tolist()}
        for i, j, mat, factor in tiles_of(model.system.A).tiles:
            if j >= len(model.stages) and (pull := pulls.get(i // model.stages.steps)) is not None:
                with borrowed(mat) as block:
                    own = block.transpose_times(self.adjoints.ravel()[blocks[i]])
                pull[blocks[j].start - first : blocks[j].stop - first] += factor * own
        return np.reshape(list(pulls.values()), (scenarios.size, model.fields.size - first))

    def _by_states(self, gradients: np.ndarray, is_own: np.ndarray, places: np.ndarray) -> sparse.csr_array:
        columns = np.arange(gradients.size).reshape(gradients.shape)[is_own]
        entries = self.slopes[places, None] * gradients[is_own]
        where = places.repeat(gradients.shape[1]), columns.ravel()
        return sparse.csr_array((entries.ravel(), where), shape=(self.slopes.size, gradients.size))
