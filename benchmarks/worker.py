"""The other end of `processes.Worker`: a call on each line of input, an answer on each line of output."""

import importlib
import json
import sys

from mpi4py import MPI

from benchmarks.processes import ANSWER


def serve(comm: MPI.Comm) -> None:
    while line := comm.bcast(sys.stdin.readline() if comm.rank == 0 else None):
        name, arguments = json.loads(line)
        module, function = name.rsplit(".", 1)
        answer = getattr(importlib.import_module(f"benchmarks.{module}"), function)(**arguments)
        if comm.rank == 0:
            print(ANSWER + json.dumps(answer, default=lambda scalar: scalar.item()), flush=True)


if __name__ == "__main__":
    serve(MPI.COMM_WORLD)
