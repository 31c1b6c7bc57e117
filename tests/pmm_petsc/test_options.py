"""Options, and what the solver prints."""

import re
import subprocess
import sys

import numpy as np
import pytest
from petsc4py import PETSc

from pmm_petsc import Problem, Solver, Status, solve


@pytest.fixture
def problem():
    return Problem([1, -2, 3], Q=np.eye(3) + 1, A=[[1, 2, 3]], b=1, l1=0.5, lower=-1)


@pytest.fixture
def command_line():
    options = PETSc.Options("mine_")
    yield options
    for name in options.getAll():
        del options[name]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"pmm_toll": 1e-8}, "pmm_toll; did you mean pmm_tol"),
        ({"pmm": {"maxit": 3}}, "did you mean pmm_max_it"),
        ({"tol": 1e-8}, "unknown option tol"),
        ({"pmm_schur_typ": "cholesky"}, "did you mean pmm_schur_type"),
        *(({"pmm_tol": value}, "pmm_tol must be") for value in (0, 1, np.nan, "tight", None)),
        *(({"pmm_max_it": value}, "pmm_max_it must be") for value in (-1, 2.5, np.inf, True)),
        ({"pmm_max_time": -1}, "pmm_max_time must be"),
        ({"pmm_monitor": "perhaps"}, "true or false"),
        ({"pmm_preconditioner": "ilu"}, "one of auto"),
        ({"pmm_preconditioner": "direct", "pmm_schur_type": "cholesky"}, "does not apply"),
        ({"pmm_preconditioner": "triangular"}, "needs a state equation"),
        ({"pmm_schur_type": "matching"}, "needs a state equation"),
    ],
)
def test_bad_options(problem, parameters, message):
    with pytest.raises(ValueError, match=message):
        Solver(problem, solver_parameters=parameters)


@pytest.mark.parametrize("value", [1e-3, "1e-3", np.float64(1e-3), np.float32(1e-3)])
def test_kinds_of_number(problem, value):
    parameters = {"pmm": {"tol": value, "max_it": np.int64(50)}}
    assert Solver(problem, solver_parameters=parameters).tolerance == pytest.approx(1e-3)


def test_the_command_line_wins_only_with_its_prefix(problem, command_line):
    command_line["pmm_tol"] = 1e-3
    given = {"pmm_tol": 1e-9}
    assert Solver(problem, solver_parameters=given, options_prefix="mine_").tolerance == 1e-3
    assert Solver(problem, solver_parameters=given, options_prefix="other_").tolerance == 1e-9
    assert Solver(problem).tolerance == 1e-6
    command_line["pmm_moniter"] = None
    with pytest.raises(ValueError, match="did you mean pmm_monitor"):
        Solver(problem, options_prefix="mine_")


def test_inner_options_arrive_and_leave_the_database_alone(problem, command_line, view_of):
    command_line["pmm_ksp_max_it"] = 77
    before = PETSc.Options().getAll()
    given = {"pmm_schur_type": "cholesky", "pmm_ksp_rtol": 1e-11, "pmm_schur_pc_type": "lu"}
    with Solver(problem, solver_parameters=given, options_prefix="mine_") as solver:
        assert solver.solve().status == Status.OPTIMAL
        view = view_of(solver)
    for text in ("type: minres", "maximum iterations=77", "relative=1e-11", "(mine_pmm_schur_)", "type: lu"):
        assert text in view
    assert PETSc.Options().getAll() == before


def test_a_tolerance_for_one_solve(problem):
    with Solver(problem, solver_parameters={"pmm_tol": 0.1}) as solver:
        assert max(solver.solve(tolerance=1e-12).residuals) <= 1e-12
        assert solver.tolerance == 0.1
        with pytest.raises(ValueError, match="tolerance"):
            solver.solve(tolerance=0)


def test_monitor_reason_and_view(problem, capfd):
    flags = {"pmm_monitor": None, "pmm_converged_reason": True, "pmm_view": "yes"}
    with Solver(problem, solver_parameters=flags) as solver:
        result = solver.solve()
        printed = capfd.readouterr().out
        solver.solve(quiet=True)
    lines = re.findall(r"^ *(\d+) PMM objective +(\S+)", printed, re.MULTILINE)
    assert [int(number) for number, _ in lines] == list(range(result.counts.pmm + 1))
    assert float(lines[-1][1]) == pytest.approx(result.objective)
    assert f"converged due to OPTIMAL iterations {result.counts.pmm} " in printed
    assert "3 unknowns, 1 rows" in printed and "KSP Object" in printed
    solve(problem, solver_parameters=dict.fromkeys(flags, False))
    assert capfd.readouterr().out == ""
    solve(problem, solver_parameters={"pmm_max_it": 0, "pmm_converged_reason": None})
    assert "did not converge due to MAX_ITERATIONS" in capfd.readouterr().out


def test_view_before_a_solve(problem, view_of):
    assert "tolerance=0.001" in view_of(Solver(problem, solver_parameters={"pmm_tol": 1e-3}))


SCRIPT = """
import sys, petsc4py
petsc4py.init(sys.argv)
import numpy as np
from pmm_petsc import Problem, solve

A = np.random.default_rng(0).random((4, 40))
problem = Problem(np.arange(40) - 9, A=A, b=A.mean(axis=1), l1=1, lower=0, upper=1)
for name in ("diagonal", "normal", "direct"):
    solve(problem, solver_parameters={"pmm_preconditioner": name}, options_prefix="").destroy()
problem.destroy()
"""


def test_log_view_shows_the_events_and_no_object_is_left(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    options = ["-log_view", "-pmm_converged_reason", "-options_left"]
    run = subprocess.run([sys.executable, script, *options], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("converged due to OPTIMAL") == 3
    assert "no unused options" in run.stdout
    assert "Unused PETSc option: pmm_preconditioner" not in run.stderr
    events = {"Problem", "Solve", "Newton", "PCSetUp", "Krylov", "LineSearch", "Residuals"}
    assert events <= set(re.findall(r"^PMM(\w+) +[1-9]", run.stdout, re.MULTILINE))
    kinds = "Vector|Matrix|Index Set|Krylov Solver|Preconditioner"
    objects = re.findall(rf"^ *({kinds}) +(\d+) +(\d+)", run.stdout, re.MULTILINE)
    assert len(objects) == 5
    assert [kind for kind, made, freed in objects if made != freed] == []
