"""run/env, and the hooks of conftest.py that keep a failure on one rank from hanging the suite."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]


def run(*command, cwd, **variables):
    environment = os.environ | variables
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=120)


def test_env_runs_its_own_checkout_from_anywhere(tmp_path):
    code = "import importlib.util as u; print(u.find_spec('pmm_petsc').origin); raise SystemExit(7)"
    (tmp_path / "link").symlink_to(CHECKOUT / "run" / "env")
    done = run("./link", "python", "-c", code, cwd=tmp_path, PYTHONPATH="")
    assert (done.returncode, done.stdout) == (7, f"{CHECKOUT / 'pmm_petsc' / '__init__.py'}\n")


def test_env_builds_nothing_when_firedrake_is_active(tmp_path):
    code = "import os, sys; print(sys.prefix, os.environ['OMP_NUM_THREADS'])"
    stack = tmp_path / "no stack can be built here"
    done = run(
        CHECKOUT / "run" / "env", "python", "-c", code, cwd=tmp_path, PMM_STACK=stack, OMP_NUM_THREADS="3"
    )
    assert done.stdout == f"{sys.prefix} 3\n"
    assert not stack.exists()


def test_env_needs_no_gnu_tools_and_no_new_bash(tmp_path):
    for tool, body in {
        "realpath": "",
        "readlink": f'[ $# = 1 ] && exec {shutil.which("readlink")} "$1"',
    }.items():
        (tmp_path / tool).write_text(f"#!/bin/sh\n{body}\nexit 1\n")
        (tmp_path / tool).chmod(0o755)
    (tmp_path / "link").symlink_to(os.path.relpath(CHECKOUT / "run" / "env", tmp_path.resolve()))
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PMM_STACK": "stack", "PYTHONPATH": ""}
    done = run("./link", "sh", "-c", "echo $PYTHONPATH", cwd=tmp_path, **variables)
    assert (done.returncode, done.stdout) == (0, f"{CHECKOUT}\n")
    after_bash_3 = r"\[\[ -v |mapfile|readarray|(declare|local) -[An]|&>>|\|&|\$\{\w+(,,|\^\^|@\w)"
    for name in "env", "test":
        assert not re.search(after_bash_3, (CHECKOUT / "run" / name).read_text())


@pytest.mark.parametrize(
    ("ending", "expected"),
    [("", "On rank 1"), ("MPI.COMM_WORLD.barrier()", "on rank 1, while other ranks wait for it")],
)
def test_a_failure_on_one_rank_ends_the_run(tmp_path, ending, expected):
    shutil.copy(CHECKOUT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_lopsided.py").write_text(
        "import pytest\nfrom mpi4py import MPI\n@pytest.mark.parallel(2)\ndef test_it():\n"
        f"    assert MPI.COMM_WORLD.rank == 0\n    {ending}\n"
    )
    patience = "0.2" if ending else "60"
    done = run("mpiexec", "-n", "2", sys.executable, "-m", "pytest", cwd=tmp_path, PMM_TEST_PATIENCE=patience)
    assert done.returncode == 1
    assert expected in done.stdout + done.stderr
    assert "1 passed" not in done.stdout


def test_env_hands_its_environment_to_remote_ranks(tmp_path):
    """The launch agent stands for ssh to this machine's loopback address, and passes no variable on."""
    if "Open" not in run("mpiexec", "--version", cwd=tmp_path).stdout:
        pytest.skip("other launchers hand on the whole environment by themselves")
    agent = tmp_path / "agent"
    agent.write_text('#!/bin/sh\nshift\ntouch "$0.used"\nexec env -i /bin/sh -c "$*"\n')
    agent.chmod(0o755)
    (tmp_path / "hosts").write_text("127.0.0.2 slots=2\n")
    code = (
        "import os, pmm_petsc; from petsc4py import PETSc;"
        "own = os.environ['OMP_NUM_THREADS'], pmm_petsc.__file__;"
        "PETSc.Sys.Print(*PETSc.COMM_WORLD.tompi4py().allreduce(own))"
    )
    agents = {name: str(agent) for name in ("PRTE_MCA_plm_ssh_agent", "OMPI_MCA_plm_rsh_agent")}
    command = "mpiexec", "--hostfile", "hosts", "-n", "2", "python", "-c", code
    done = run(CHECKOUT / "run" / "env", *command, cwd=tmp_path, PYTHONPATH="", **agents)
    assert done.stdout.split() == ["1", str(CHECKOUT / "pmm_petsc" / "__init__.py")] * 2, done.stderr
    assert (tmp_path / "agent.used").exists()
