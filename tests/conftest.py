"""The public test data, the slow tests, and one verdict for all ranks of a parallel test."""

import os
import resource
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from mpi4py import MPI

# How long a rank whose test has failed waits for the others before it takes them to be stuck.
PATIENCE_SECONDS = float(os.environ.get("PMM_TEST_PATIENCE", 30))
# A communicator of their own, so that verdicts never meet a collective call of the test.
VERDICTS = MPI.COMM_WORLD.Dup()


@pytest.fixture(scope="session")
def data_dir():
    """The directory of public test sets, which are not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    directory = Path(os.environ.get("PMM_DATA", default)).resolve()
    if not directory.is_dir():
        pytest.skip(f"no test data in {directory}: set PMM_DATA to its directory")
    return directory


@pytest.fixture(scope="session")
def released_dir(data_dir):
    """The files that released versions wrote, which lie beside the test data."""
    directory = data_dir.parent / "released"
    if not directory.is_dir():
        pytest.skip(f"no files of released versions in {directory}")
    return directory


@pytest.fixture
def spy(monkeypatch):
    """`spy(owner, name)` is a list of what each later call of that function returned."""

    def watch(owner, name):
        original, returned = getattr(owner, name), []

        def recorded(*arguments, **keywords):
            returned.append(original(*arguments, **keywords))
            return returned[-1]

        monkeypatch.setattr(owner, name, recorded)
        return returned

    return watch


@pytest.fixture
def full_disk():
    """`with full_disk(size):` no file of this rank can grow beyond so many bytes."""

    @contextmanager
    def limit(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))  # Python ignores the signal
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limit


@pytest.fixture
def corrections():
    """`corrections()` is how often a last check has turned to Newton corrections since it was last called."""
    from petsc4py import PETSc

    PETSc.Log.begin()
    event = PETSc.Log.Event("PMMCorrection")
    counts = [event.getPerfInfo()["count"]]

    def since():
        counts.append(event.getPerfInfo()["count"])
        return counts[-1] - counts[-2]

    return since


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    def is_slow(item):
        marker = item.get_closest_marker("slow")
        return marker is not None and VERDICTS.size >= marker.kwargs.get("from_ranks", 1)

    if not config.getoption("slow"):
        config.hook.pytest_deselected(items=list(filter(is_slow, items)))
        items[:] = [item for item in items if not is_slow(item)]


def pytest_configure():
    """Unset what MPI has put in the environment of a lone process, behind the back of `os.environ`.

    With it, a child (a worker of pytest-xdist, a script, mpiexec) would take itself for part of this job.
    """
    if VERDICTS.size == 1:
        inherited = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout.split(b"\0")
        for name in {entry.partition(b"=")[0] for entry in inherited if entry} - set(os.environb):
            os.unsetenv(name)


def pytest_unconfigure():
    """Firedrake hands pytest's arguments to PETSc, which would list them as unused after the summary."""
    if PETSc := sys.modules.get("petsc4py.PETSc"):
        PETSc.Options()["options_left"] = False


def wait_for_other_ranks(item, report):
    """Return once every rank has ended this phase of the test; abort if a failure has left some stuck."""
    arrival = VERDICTS.Ibarrier()
    if not report.failed:
        arrival.Wait()
        return
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            item.config.pluginmanager.get_plugin("capturemanager").suspend_global_capture()
            message = f"FAILED {item.nodeid} on rank {VERDICTS.rank}, while other ranks wait for it"
            print(f"\n{report.longreprtext}\n{message}", file=sys.stderr, flush=True)
            VERDICTS.Abort(1)
        time.sleep(0.01)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    """Fail a test on every rank if it failed on any."""
    report = yield
    if VERDICTS.size > 1:
        wait_for_other_ranks(item, report)
        failures = VERDICTS.allgather(
            f"On rank {VERDICTS.rank}:\n{report.longreprtext}" if report.failed else ""
        )
        if any(failures) and not report.failed:
            report.outcome = "failed"
            report.longrepr = next(filter(None, failures))
    return report
