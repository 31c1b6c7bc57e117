"""What all campaigns draw: a `Case` in plain units, and the `Units` in which the solver gets it.

Firedrake starts MPI, so the modules that draw import it only where a problem is posed.
"""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import ufl

Random = np.random.Generator
Numbers = dict[str, Any]
LEFT, RIGHT, BOTTOM, TOP, PATCH = 1, 2, 3, 4, 7  # markers: of the sides, and of the cells of a subdomain


class Layout(NamedTuple):
    degree: int  # of the state
    control: str  # CG1 or DG0
    acts: str  # domain, patch, boundary or top


@dataclass(frozen=True)
class Case:
    """A problem in plain units. The seed gives its target. An oracle turns the shares into limits."""

    seed: int
    family: str
    coefficients: Numbers = field(default_factory=dict)
    layout: Layout = Layout(1, "CG1", "domain")  # if the family leaves it open
    cells: int = 16  # a side; a strip has twice as many along it, and 4 across
    hierarchy: bool = False
    observed: str = "all"  # a region
    l2: float = 1e-4
    l1: float = 0.0  # as a share of the least weight that makes the control zero
    #: A share of the free control's peak. For an operator, a quantile of that control if it is below 1.
    control_bound: float | None = None
    one_sided: bool = False  # the control has only an upper bound
    state_bound: float | None = None  # as a share of the way that the state would go without it
    share: float = 0.0  # likewise, for the quantities that a system limits
    weight: float = 0.0  # of a piecewise-linear term, as a share of one that balances the objective
    times: tuple[float, ...] = ()  # from 0 to 1, or none for a steady problem
    theta: float = 1.0  # 1 for backward Euler, ½ for Crank–Nicolson
    start: float = 0.0  # the height of the initial state
    listed: bool = False  # whether the target is given as a list, or else as an expression in time
    growth: float = 1.0  # that the reaction alone would give over the horizon
    width: float | None = None  # of a band, as a share of the way that its quantity would go
    jump: str | None = None  # how data that jump are given: DG0 or conditional
    contrast: float = 1.0  # of bounds on controls, and of weights, across the jump
    again: bool = False  # whether the solver has solved a problem with other data before

    def __str__(self) -> str:
        words, lengths = [f"{self.cells} cells"], np.diff(self.times)
        if self.times:
            words.append(f"{lengths.size} {'unequal ' * bool(np.ptp(lengths) > 1e-12)}steps")
        numbers = unusual(self) | {name: value for name, value in self.coefficients.items() if np.any(value)}
        said = "seed", "family", "coefficients", "cells", "l2", "times"
        return ", ".join(words + [spelled(*item, ".2g") for item in numbers.items() if item[0] not in said])


@dataclass(frozen=True)
class Units:
    """What the plain value 1 becomes. A tuple has an entry for each component, part or control, or more."""

    F: float = 1.0
    J: float = 1.0
    length: float = 1.0
    state: tuple[float, ...] = (1.0,) * 2
    control: tuple[float, ...] = (1.0,) * 4
    equations: tuple[float, ...] = ()  # beside F; by default each has the unit of its field
    quantity: float = 1.0  # that is constrained or penalised
    time: float = 1.0
    offset: float = 0.0  # of the state, in plain units
    time_offset: float = 0.0  # likewise
    by_step: bool = False  # whether F is multiplied by the length of the step

    def __str__(self) -> str:
        changed = (
            item for item in unusual(self).items() if item[1] is True or np.any(np.not_equal(item[1], 1))
        )
        return " ".join(spelled(*item, ".0e") for item in changed) or "plain"

    def of_equations(self) -> np.ndarray:
        return self.F * np.array(self.equations or self.state)


PLAIN = Units()


class Errors(NamedTuple):
    """Relative errors of an answer. An oracle leaves at zero those that it does not measure."""

    control: float  # in L²
    state: float  # in L²
    excess: float = 0.0  # of the control's true objective, as a share of the decrease that the control buys
    objective: float = 0.0  # of the one that the solver reports


def unusual(record: Any) -> Numbers:
    """The fields that differ from their defaults."""
    return {f.name: value for f in fields(record) if (value := getattr(record, f.name)) != f.default}


def spelled(name: str, value: Any, spec: str) -> str:
    items = value if isinstance(value, tuple) else np.ravel(value)
    words = "/".join(item if isinstance(item, str) else format(item, spec) for item in items)
    return name if value is True else f"{name} {words}"


def decades(rng: Random, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def pick(rng: Random, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def unit(rng: Random, reach: float) -> float:
    """Plain a third of the time, so that failures point at their cause."""
    return pick(rng, [1.0, decades(rng, -reach, reach), decades(rng, -reach, reach)])


def direction(rng: Random) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def target_values(seed: int, x: np.ndarray, components: int) -> np.ndarray:
    """A few waves of size one, sometimes with a step, by node and component."""
    rng = np.random.default_rng([seed, 2])
    columns = []
    for _ in range(components):
        waves = np.sin(rng.uniform(-8, 8, (3, 2)) @ x + rng.uniform(0, 2 * np.pi, (3, 1)))
        step = pick(rng, [0, 0, 1]) * (direction(rng) @ (x - 0.47) > 0)
        columns.append(rng.uniform(0.2, 0.7, 3) @ waves + step)
    return np.column_stack(columns)


class Nodes:
    """The nodes of a space in an order that depends on neither the units nor the ranks."""

    def __init__(self, space: Any, extent: np.ndarray, cells: int):
        import firedrake as fd

        mesh, element = space.mesh(), space.ufl_element()
        vectors = fd.VectorFunctionSpace(mesh, element.family(), element.degree())
        points = fd.Function(vectors).interpolate(ufl.SpatialCoordinate(mesh)).dat.data_ro
        lattice = 12 * cells  # holds all vertices, midpoints and centroids
        #: This rank's nodes, by coordinate, in the unit square.
        self.x = np.rint(points / extent * lattice).T / lattice
        self.comm = mesh.comm
        parts = self.comm.allgather(self.x)
        #: The global numbers of the nodes, in order.
        self.order = np.lexsort(np.hstack(parts))
        first = sum(part.shape[1] for part in parts[: self.comm.rank])
        self.own = np.argsort(self.order)[first : first + self.x.shape[1]]

    def gather(self, function: Any) -> np.ndarray:
        """All values, by node and component, on every rank."""
        return np.concatenate(self.comm.allgather(function.dat.data_ro))[self.order].reshape(
            len(self.order), -1
        )


def make_mesh(case: Case, extent: np.ndarray, comm: Any, with_patch: bool) -> Any:
    import firedrake as fd

    slender = extent[0] > extent[1]
    cells = np.array([2 * case.cells, 4] if slender else [case.cells, case.cells])
    levels = 0 if not case.hierarchy else 1 + (case.cells >= 16) + (case.cells >= 64)
    mesh = fd.RectangleMesh(*(cells // 2**levels).tolist(), *extent.tolist(), comm=comm)
    if with_patch:
        patch = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        x, y = Nodes(patch.function_space(), extent, case.cells).x
        patch.dat.data_wo[:] = (0.21 < x) & (x < 0.79) & (y < 0.72)
        mesh = fd.RelabeledMesh(mesh, [patch], [PATCH])
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh
