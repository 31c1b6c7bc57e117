"""run/portfolio.py, run/quantile_regression.py and run/svm.py, started as a user starts them."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from pmm_petsc.models.scripts import solution_csv

pytest.importorskip("pandas")
pytest.importorskip("sklearn")

RUN = Path(__file__).resolve().parents[2] / "run"
# Half of each asset returns 0.01 in every period, without any risk.
HEDGE = np.array([[0.03, -0.01], [-0.02, 0.04], [0.05, -0.03], [0.02, 0.0]])


@pytest.fixture
def script(tmp_path):
    def run(line, ranks=1):
        name, *words = line.split()
        command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, RUN / name, *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    return run


def solution(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return {row["name"]: float(row["value"]) for row in csv.DictReader(file)}


def test_quantile_regression_from_a_spreadsheet_on_two_ranks(script, tmp_path):
    rows = [
        f"0{day}.01.2024;{day / 2:g};{(-1) ** day};{1 + day}".replace(".5;", ",5;") for day in range(1, 8)
    ]
    lines = ["Verkäufe;;;", "", "Datum;Größe;=1+1;Preis", *rows]
    (tmp_path / "in.csv").write_bytes("\r\n".join(lines).encode("cp1252"))
    options = "--l1 0.01 --l2 0 --output out.csv --json out.json -pmm_tol 1e-9 -log_view"
    done = script(f"quantile_regression.py in.csv {options}", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("7 x 2 values") == 1 and "PMMProblem" in done.stdout
    expected = {"Größe": pytest.approx(2), "'=1+1": 0, "intercept": pytest.approx(1)}
    assert solution(tmp_path / "out.csv") == expected
    record = json.loads((tmp_path / "out.json").read_text())
    assert (record["status"], record["ranks"], record["nonzeros"]) == ("OPTIMAL", 2, 1)
    assert record["objective"] == pytest.approx(0.02) and max(record["residuals"].values()) <= 1e-9


def test_svm_from_libsvm(script, tmp_path):
    (tmp_path / "in").write_text("1\n2 2:2\n2 2:3\n")
    done = script("svm.py in --l1 0 --l2 0.01 --output out.csv -pmm_tol 1e-9")
    assert done.returncode == 0, done.stderr
    assert solution(tmp_path / "out.csv") == pytest.approx({"1": 0, "2": 1, "intercept": -1})
    assert "positive class 2" in done.stdout and "WARNING" not in done.stdout


def test_portfolio_from_a_mat_file(script, tmp_path):
    savemat(tmp_path / "in.mat", {"assets": HEDGE, "index": np.full((4, 1), 0.005)})
    done = script("portfolio.py in.mat --alpha 0.25 --output out.csv --json out.json")
    assert done.returncode == 0, done.stderr
    record = json.loads((tmp_path / "out.json").read_text())
    assert [record["objective"], record["min_return"]] == pytest.approx([-0.01, 0.005], abs=1e-6)
    assert list(solution(tmp_path / "out.csv").values())[:2] == pytest.approx([0.5, 0.5], abs=1e-5)


def test_a_solve_that_is_not_optimal_fails_and_keeps_the_old_solution(script, tmp_path):
    savemat(tmp_path / "in.mat", {"assets": HEDGE})
    (tmp_path / "out.csv").write_text("old")
    done = script("portfolio.py in.mat --risk masd --min-return 0.5 --output out.csv --json out.json")
    assert done.returncode == 1, done.stderr
    assert json.loads((tmp_path / "out.json").read_text())["status"] == "INFEASIBLE"
    assert (tmp_path / "out.csv").read_text() == "old"


@pytest.mark.parametrize(
    "line, ranks, cause",
    [
        ("svm.py in.csv", 3, "line 3, column 'b' has no value"),
        ("quantile_regression.py in.csv -pmm_tl 1e-8", 1, "did you mean pmm_tol"),
        ("portfolio.py in.csv --output in.csv", 1, "already uses that file"),
    ],
)
def test_bad_input_gets_one_line(script, tmp_path, line, ranks, cause):
    (tmp_path / "in.csv").write_text("a,b,c\n1,2,3\n4,,6\n7,8,9\n")
    done = script(line, ranks)
    assert (done.returncode, done.stdout, done.stderr.count(cause)) == (2, "", 1)
    assert "Traceback" not in done.stderr
    assert ranks > 1 or done.stderr.count("\n") == 1  # mpiexec adds lines of its own


def test_help(script):
    done = script("portfolio.py --help")
    assert done.returncode == 0 and done.stdout.startswith("usage:") and "--min-return" in done.stdout


@pytest.mark.parametrize("name", ["=A1", "+1", "-1", "@SUM(A1)", " =1", "\t1", "＝1"])
def test_no_name_is_written_as_a_formula(name):
    assert solution_csv([name], np.array([-0.0])).splitlines()[1] == f'"\'{name}",0.0'
