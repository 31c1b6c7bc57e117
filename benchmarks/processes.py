"""Measurements in other processes, which may crash, overrun, or need several ranks.

The process that runs the suites never starts MPI: it could not launch mpiexec afterwards.
"""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.table import Row

CHECKOUT = Path(__file__).resolve().parents[1]
ANSWER = "benchmark answer: "


class Worker:
    """A process, or an MPI job, that runs functions of this package. It is replaced if it dies."""

    def __init__(self, ranks: int = 1):
        self.ranks = ranks
        self.process: subprocess.Popen[str] | None = None

    def call(self, function: str, timeout: float, **arguments: Any) -> Row:
        """The row that "module.function" returns, or just a status: CRASHED, or KILLED at the timeout."""
        if self.process is None:
            self._start()
        assert self.process and self.process.stdin
        print(json.dumps([function, arguments], default=str), file=self.process.stdin, flush=True)
        try:
            if (answer := self.answers.get(timeout=timeout)) is not None:
                return answer
            status = "CRASHED"
        except queue.Empty:
            status = "KILLED"
        self.close(patience=0)
        return {"status": status}

    def close(self, patience: float = 20) -> None:
        if self.process is None:
            return
        process, self.process = self.process, None
        assert process.stdin
        process.stdin.close()
        try:
            process.wait(patience)
        except subprocess.TimeoutExpired:
            # mpiexec must live to end its ranks. A lone process may be deaf inside a library.
            process.terminate() if self.ranks > 1 else process.kill()
            process.wait()

    def _start(self) -> None:
        self.answers: queue.Queue[Row | None] = queue.Queue()
        self.process = subprocess.Popen(
            python_command(self.ranks, "-m", "benchmarks.worker"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=CHECKOUT,
            env=os.environ,
        )
        threading.Thread(target=collect_answers, args=(self.process, self.answers), daemon=True).start()


def python_command(ranks: int, *arguments: str) -> list[str]:
    if ranks == 1:
        return [sys.executable, *arguments]
    # With -m mpi4py an exception on one rank ends them all.
    return ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", *arguments]


def collect_answers(process: subprocess.Popen[str], answers: queue.Queue[Row | None]) -> None:
    """Queue the answers, then None. Other output, such as a monitor, goes to stderr to spare the tables."""
    assert process.stdout
    with process.stdout as lines:
        for line in lines:
            other, _, answer = line.partition(ANSWER)
            sys.stderr.write(other)
            if answer:
                answers.put(json.loads(answer))
    answers.put(None)


def measure(function: str, timeout: float, *, ranks: int = 1, **arguments: Any) -> Row:
    """One call in a fresh process."""
    worker = Worker(ranks)
    try:
        return worker.call(function, timeout, **arguments)
    finally:
        worker.close(patience=5)


def measure_all(
    function: str, timeout: float, calls: Sequence[Row], jobs: int, ranks: int = 1
) -> Iterator[Row]:
    """Many short calls, answered in order by `jobs` workers that are spared their start-up."""
    workers = [Worker(ranks) for _ in range(jobs)]
    idle: queue.Queue[Worker] = queue.Queue()
    for worker in workers:
        idle.put(worker)

    def call(arguments: Row) -> Row:
        worker = idle.get()
        try:
            return worker.call(function, timeout, **arguments)
        finally:
            idle.put(worker)

    try:
        with ThreadPoolExecutor(jobs) as pool:
            yield from pool.map(call, calls)
    finally:
        for worker in workers:
            worker.close()
