"""The public test data, and one verdict for all ranks of a parallel test."""

import functools
import os
import sys
import time
from pathlib import Path

import pytest

# How long a rank whose test has failed waits for the others before it takes them to be stuck.
PATIENCE_SECONDS = float(os.environ.get("PMM_TEST_PATIENCE", 30))


@pytest.fixture(scope="session")
def data_dir():
    """The directory of public test sets, which are not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    directory = Path(os.environ.get("PMM_DATA", default)).resolve()
    if not directory.is_dir():
        pytest.skip(f"no test data in {directory}: set PMM_DATA to its directory")
    return directory


@functools.cache
def verdict_comm():
    """A communicator of its own, so that a verdict never meets a collective call of the test."""
    # Imported late: the workers of pytest-xdist must start before MPI does.
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def pytest_collection_finish():
    verdict_comm()


def wait_for_other_ranks(item, report):
    """Return once every rank has ended this phase of the test; abort if a failure has left some stuck."""
    comm = verdict_comm()
    arrival = comm.Ibarrier()
    if not report.failed:
        arrival.Wait()
        return
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            item.config.pluginmanager.get_plugin("capturemanager").suspend_global_capture()
            message = f"FAILED {item.nodeid} on rank {comm.rank}, while other ranks wait for it"
            print(f"\n{report.longreprtext}\n{message}", file=sys.stderr, flush=True)
            comm.Abort(1)
        time.sleep(0.01)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    """Fail a test on every rank if it failed on any."""
    report = yield
    comm = verdict_comm()
    if comm.size > 1:
        wait_for_other_ranks(item, report)
        failures = comm.allgather(f"On rank {comm.rank}:\n{report.longreprtext}" if report.failed else "")
        if any(failures) and not report.failed:
            report.outcome = "failed"
            report.longrepr = next(filter(None, failures))
    return report
