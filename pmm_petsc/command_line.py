"""What the scripts in run/ share: arguments beside PETSc options, one-line errors and safe output files."""

import argparse
import errno
import json
import math
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.files import check_outputs, on_root, write_bytes

__all__ = ["BAD_INPUT", "Parser", "check_outputs", "on_root", "run", "say", "write_json", "write_text"]

BAD_INPUT = 2  # the exit status, as in argparse; 1 is a solve that was not optimal
_MEETING_SECONDS = 60  # far longer than ranks that share an error take to reach it
_TURN_SECONDS = 2  # ample for an abort to reach the ranks of one machine
_PETSC_ERR_MEM = 55
_PETSC_OPTION = re.compile(r"-(?!(h|inf|infinity|nan)$)[a-z].*", re.IGNORECASE)


class Parser(argparse.ArgumentParser):
    """Leaves words with one dash, and their values, to PETSc; prints help once; errors are ValueErrors."""

    def __init__(self, description: str | None) -> None:
        super().__init__(
            description=description,
            epilog="PETSc options, such as -pmm_tol 1e-8, -pmm_view or -log_view, are passed on.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def parse(self, words: Sequence[str] | None = None) -> argparse.Namespace:
        own: list[str] = []
        values: dict[str, str] = {}
        option = None
        for word in sys.argv[1:] if words is None else words:
            if word.startswith("--") or word == "-h":
                PETSc.Options().delValue(word)  # or PETSc would list it as unused
            if _PETSC_OPTION.fullmatch(word):
                if "-" + word.partition("=")[0] in self._option_string_actions:
                    self.error(f"write {word} with two dashes: one dash marks a PETSc option")
                option = word
            elif word.startswith("--pmm_"):
                self.error(f"write {word} with one dash: it is a PETSc option")
            elif option is None and re.match(r"-[\d.]", word) and own and own[-1].startswith("--"):
                own[-1] += f"={word}"  # or argparse would take -1e-3 for an option
            elif option is None or word.startswith("--") or word == "-h":
                own.append(word)
                option = None
            else:
                values[word], option = option, None
        try:
            return self.parse_args(own)
        except ValueError as error:
            taken = [f"{option} took {word}" for word, option in values.items() if os.path.isfile(word)]
            if taken and "required" in str(error):
                self.error(f"{taken[0]} as its value: put the file before the PETSc options")
            raise

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)


def run(main: Callable[[], int]) -> NoReturn:
    """Exit with the status of `main`. A ValueError, which must reach every rank, is printed as one line.

    So is a lack of memory, which may strike one rank alone.
    """
    comm = MPI.COMM_WORLD
    try:
        status = main()
    except ValueError as error:
        if comm.rank == 0:
            print_error(str(error))
        _meet_or_abort(comm)  # or mpiexec may end the first rank before it has spoken
        PETSc.Options().setValue("options_left", False)  # Nothing ran, so no option was used.
        status = BAD_INPUT
    except Exception as error:
        if is_out_of_memory(error):
            # The ranks cannot agree on who speaks. The first to do so ends the others, so they take turns.
            time.sleep(_TURN_SECONDS * math.log2(1 + comm.rank))
            print_error("out of memory: solve a smaller problem, or give this one more memory")
            PETSc.Options().setValue("options_left", False)
            status = BAD_INPUT
        elif comm.size == 1:
            raise
        else:
            traceback.print_exc()
            status = 1
        if comm.size > 1:
            comm.Abort(status)  # The other ranks may be waiting for this one.
    sys.exit(status)


def print_error(message: str) -> None:
    """One line, from this rank."""
    line = " ".join(message.splitlines())
    print(f"{Path(sys.argv[0]).name}: error: {line}", file=sys.stderr, flush=True)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Also if that only led to `error`, as it does inside a Python preconditioner."""
    return error is not None and (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, PETSc.Error) and error.ierr == _PETSC_ERR_MEM)
        or is_out_of_memory(error.__cause__ or error.__context__)
    )


def _meet_or_abort(comm: MPI.Comm) -> None:
    """Wait for the other ranks. If they do not come, the error was this rank's alone and they are stuck."""
    meeting, give_up = comm.Ibarrier(), time.monotonic() + _MEETING_SECONDS
    while not meeting.Test():
        if time.monotonic() > give_up:
            traceback.print_exc()
            comm.Abort(1)
        time.sleep(0.01)


def say(text: str = "") -> None:
    """Print once, with escapes for what the terminal's encoding lacks."""
    if MPI.COMM_WORLD.rank == 0:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def write_text(path: Path, text: str, comm: MPI.Comm) -> None:
    """Write rank 0's text so that `path` is at all times either the old file or the whole new one."""
    write_bytes(path, text.encode, comm)


def write_json(path: Path, record: dict[str, Any], comm: MPI.Comm) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    write_text(path, json.dumps(_strict(record), indent=2, allow_nan=False) + "\n", comm)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def user_path(word: str) -> Path:
    return Path(os.path.expanduser(word))  # the shell leaves the tilde in --json=~/summary.json
