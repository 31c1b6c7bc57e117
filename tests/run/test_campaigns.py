"""The harness of the control campaigns, and a problem of each of their harder kinds."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.campaigns.cases import PLAIN, Case
from benchmarks.campaigns.draws import IN_TIME, STEADY, before
from benchmarks.campaigns.harness import answer, solve_case, solve_seed
from benchmarks.campaigns.suites import CAMPAIGNS, FAULTS
from benchmarks.campaigns.systems import Family, heated
from benchmarks.table import load

SCRIPT = Path(__file__).resolve().parents[2] / "run" / "benchmark.py"


def faults(row):
    return [fault for fault in FAULTS if row.get(fault)]


@pytest.mark.parametrize(
    ("suite", "seed", "family"),
    [
        ("transients", 24000, "unstable-modes"),
        ("systems", 11000, "jump-state"),
        ("systems", 13001, "jump-terms"),
        ("systems", 14001, "dependent-bands"),
        ("systems", 17000, "narrow-joint"),
        ("transients", 21000, "combined-jumps"),
    ],
)
def test_the_solver_and_the_oracle_agree(suite, seed, family):
    assert CAMPAIGNS[suite].draw(seed).family == family
    row = solve_seed(suite, seed, {})
    assert row["status"] == "OPTIMAL" and row["error"] < 1e-4
    assert faults(row) == []


def test_the_oracle_gives_riccatis_value_at_a_growth_of_1e30(monkeypatch):
    """With a control everywhere and constant data, the state is one number."""
    family = Family(lambda t: heated(t, t.reaction * t.middle() + t.u[0]), clamped=(), unstable=True)
    monkeypatch.setitem(IN_TIME.later, "everywhere", family)
    monkeypatch.setattr("benchmarks.campaigns.systems.target_values", lambda *_: 0)
    monkeypatch.setattr("benchmarks.campaigns.system_model.first_state", lambda t: t.start)
    steps, factor, l2 = 20, 10**1.5, 1e-2
    numbers = {"coefficient": 1.0, "source": 0.0, "reaction": steps * (1 - 1 / factor)}
    case = Case(
        0, "everywhere", numbers, cells=2, l2=l2, times=tuple(np.linspace(0, 1, steps + 1)), start=1.0
    )
    value, tau = 0.0, 1 / steps
    for _ in range(steps):
        value = 1 / (1 / (factor**2 * (value + tau)) + tau / l2)
    assert answer(case).objective == pytest.approx(value / 2, rel=1e-10)


def test_the_answer_to_other_bounds_is_called_wrong():
    case = STEADY.draw(11000)
    right, other = answer(case), answer(replace(case, share=1.01 * case.share))
    row = solve_case(case, PLAIN, replace(right, limits=other.limits), {})
    assert faults(row) == ["wrongly_optimal", "bound_too_low"]


def test_a_second_solve_that_missed_the_new_data_is_called_wrong(monkeypatch):
    case = IN_TIME.draw(21000)
    assert before(case) != case
    monkeypatch.setattr("benchmarks.campaigns.posing.Posed.take_data", lambda *_: None)
    row = solve_case(case, PLAIN, answer(case), {})
    assert row["status"] == "OPTIMAL" and row["wrongly_optimal"]


def test_the_script_lists_a_failure_with_its_family_verdict_and_time(tmp_path):
    arguments = "systems", "--case", "11000", "11002", "--set", "pmm_max_it=1", "--results", tmp_path
    done = subprocess.run([sys.executable, SCRIPT, *arguments], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    line = next(line for line in done.stdout.splitlines() if line.startswith("| 11002"))
    _, family, verdict, status, seconds = (cell.strip() for cell in line.split("|")[1:6])
    assert (family, verdict, status) == ("jump-state", "unsolved", "MAX_ITERATIONS")
    assert seconds == f"{load(tmp_path, 'systems')[-1]['seconds']:.1f}"
    assert load(tmp_path, "systems-summary")[-1]["unsolved"] == 2
