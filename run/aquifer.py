"""Pump a pit dry in an uncertain aquifer: for a nominal case, for the mean, and for the CVaR. In SI units."""

from dataclasses import replace
from io import BytesIO
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import dot, dx, grad

from pde_models import ControlProblem, ControlSolver, Scenarios
from pde_models.command_line import example_parser, run
from pmm_petsc.backend.files import write_bytes

LENGTH, WIDTH = 1000.0, 600.0  # m, with a river on the left and a lake on the right
RIVER, LAKE, WANTED = 30.0, 28.0, 24.0  # m: the heads there, and under the pit
PIT = (450, 650), (225, 375)  # m, from and to
MEDIAN, SPREAD = 2e-3, 0.4  # of the transmissivity in m²/s, and the standard deviation of its logarithm
RATING, PRICE = 8e-3, 2.0  # m³/s for a well, and the weight of pumping in m² for each m³/s
SITES = [(x, y) for x in range(400, 701, 75) for y in (175, 300, 425) if y != 300 or x in (400, 700)]
WAVES = [(i, j) for i in range(3) for j in range(2)]
COUNT, FRESH, ALPHA = 60, 300, 0.1

# The amplitudes of the waves in the logarithm: all that differs between scenarios.
amplitudes = fd.Constant(np.zeros(len(WAVES)))


def draws(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((count, len(WAVES)))


def build(refinement: int) -> ControlProblem:
    mesh = fd.RectangleMesh(40 * 2**refinement, 24 * 2**refinement, LENGTH, WIDTH)
    wells, (x, y) = fd.VertexOnlyMesh(mesh, SITES), fd.SpatialCoordinate(mesh)
    V, P = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(wells, "DG", 0)
    head, v, rate = fd.Function(V, name="head"), fd.TestFunction(V), fd.Function(P, name="rate")
    waves = [fd.cos(i * np.pi * x / LENGTH) * fd.cos(j * np.pi * y / WIDTH) for i, j in WAVES]
    logarithm = SPREAD / 3**0.5 * dot(amplitudes, fd.as_vector(waves))  # the waves' mean squares sum to 3
    transmissivity = fd.Function(V, name="transmissivity")
    (left, right), (low, high) = PIT
    in_pit = fd.conditional(fd.And(fd.And(left < x, x < right), fd.And(low < y, y < high)), 1, 0)

    F = transmissivity * dot(grad(head), grad(v)) * dx(mesh) + rate * fd.interpolate(v, P) * dx(wells)
    J = in_pit * (head - WANTED) ** 2 / np.prod(np.diff(PIT)) * dx(mesh) + 1e3 / 2 * rate**2 * dx(wells)
    values = {amplitudes: draws(COUNT, seed=1), transmissivity: MEDIAN * fd.exp(logarithm)}
    bcs = [fd.DirichletBC(V, RIVER, 1), fd.DirichletBC(V, LAKE, 2)]
    scenarios = Scenarios(values, alpha=ALPHA)
    return ControlProblem(F, J, head, rate, bcs, l1=PRICE, control_bounds=(0, RATING), scenarios=scenarios)


def plans(problem: ControlProblem) -> dict[str, fd.Function]:
    """The best rates for the median aquifer alone, for the mean cost, and for the worst tenth."""
    assert problem.scenarios
    values = dict(problem.scenarios.values)
    nominal = Scenarios(values | {amplitudes: np.zeros((1, len(WAVES)))})
    rates = {}
    for name, scenarios in {"nominal": nominal, "mean": Scenarios(values), "CVaR": problem.scenarios}.items():
        ControlSolver(replace(problem, scenarios=scenarios), options_prefix="").solve()
        rates[name] = problem.u.copy(deepcopy=True)
    return rates


def costs(problem: ControlProblem, rates: fd.Function, samples: np.ndarray) -> np.ndarray:
    """The cost of given rates in each aquifer, with pumping, from Firedrake's own simulations."""
    assert problem.scenarios
    _, (transmissivity, formula) = problem.scenarios.values.items()
    V, P = problem.y.function_space(), rates.function_space()
    v, pumped = fd.TestFunction(V), fd.assemble(-rates * fd.TestFunction(P) * dx)
    flow = transmissivity * dot(grad(fd.TrialFunction(V)), grad(v)) * dx
    sinks = fd.assemble(fd.interpolate(v, pumped))
    simulation = fd.LinearVariationalSolver(fd.LinearVariationalProblem(flow, sinks, problem.y, problem.bcs))
    problem.u.assign(rates)
    found = []
    for sample in samples:
        amplitudes.assign(sample)
        transmissivity.interpolate(formula)
        simulation.solve()
        found.append(fd.assemble(problem.J))
    return np.array(found) + PRICE * fd.assemble(rates * dx)


def draw(path: Path, rates: dict[str, fd.Function], fresh: dict[str, np.ndarray]) -> None:
    wells = rates["mean"].function_space().mesh()
    own = np.column_stack([f.dat.data_ro for f in (wells.coordinates, *rates.values())])
    x, y, *pumped = np.vstack(wells.comm.allgather(own)).T

    def picture() -> bytes:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 5.6), dpi=90, layout="constrained")
        axes = figure.subplot_mosaic([[name, "cost"] for name in rates], width_ratios=(2, 5))
        for number, (name, rate) in enumerate(zip(rates, pumped, strict=True)):
            axes[name].fill_between(PIT[0], *PIT[1], color="0.88")
            axes[name].plot(x, y, "+", color="0.5", markersize=4)
            axes[name].scatter(x, y, 300 * rate / RATING, f"C{number}", zorder=3)
            axes[name].set(title=f"{name}: {1e3 * rate.sum():.1f} l/s", xlim=(300, 800), ylim=(125, 475))
            axes[name].set(aspect="equal", ylabel="y (m)")
            ordered = np.sort(fresh[name])[::-1]
            label = f"{name}: mean {ordered.mean():.2f}, worst tenth {worst(ordered):.2f}"
            axes["cost"].step(ordered, np.arange(1, ordered.size + 1) / ordered.size, label=label)
        axes["CVaR"].set(xlabel="x (m); a disc's area is the rate")
        axes["cost"].axhline(ALPHA, color="0.7", linewidth=0.8)
        axes["cost"].set(title=f"The cost in {ordered.size} fresh aquifers", xlabel="cost (m²)", xlim=0)
        axes["cost"].set(ylabel="share of aquifers that cost more", yscale="log")
        axes["cost"].legend(frameon=False)
        figure.savefig(file := BytesIO(), format=path.suffix[1:], bbox_inches="tight")
        return file.getvalue()

    write_bytes(path, picture, wells.comm)


def worst(costs: np.ndarray) -> float:
    """The CVaR of equally likely costs."""
    return np.sort(costs)[-round(ALPHA * costs.size) :].mean()


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    rates = plans(problem)
    fresh = {name: costs(problem, rate, draws(FRESH, seed=2)) for name, rate in rates.items()}
    fd.PETSc.Sys.Print("control   pumped (l/s)   mean cost   worst tenth")
    for name, cost in fresh.items():
        pumped = 1e3 * fd.assemble(rates[name] * dx)
        fd.PETSc.Sys.Print(f"{name:7} {pumped:14.2f} {cost.mean():11.3f} {worst(cost):13.3f}")
    if arguments.plot:
        draw(arguments.plot, rates, fresh)


if __name__ == "__main__":
    run(main)
