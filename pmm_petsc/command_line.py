"""What the scripts in run/ share: arguments beside PETSc options, one-line errors and safe output files."""

import argparse
import json
import math
import os
import re
import secrets
import shutil
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

T = TypeVar("T")

BAD_INPUT = 2  # the exit status, as in argparse; 1 is a solve that was not optimal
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
    """Exit with the status of `main`. A ValueError, which must reach every rank, is printed as one line."""
    comm = MPI.COMM_WORLD
    try:
        status = main()
    except ValueError as error:
        if comm.rank == 0:
            message = " ".join(str(error).splitlines())
            print(f"{Path(sys.argv[0]).name}: error: {message}", file=sys.stderr, flush=True)
        _meet_or_abort(comm)  # or mpiexec may end the first rank before it has spoken
        PETSc.Options().setValue("options_left", False)  # Nothing ran, so no option was used.
        status = BAD_INPUT
    except Exception:
        if comm.size == 1:
            raise
        traceback.print_exc()
        comm.Abort(1)  # The other ranks may be waiting for this one.
    sys.exit(status)


def _meet_or_abort(comm: MPI.Comm) -> None:
    """Wait for the other ranks. If they do not come, the error was this rank's alone and they are stuck."""
    meeting, give_up = comm.Ibarrier(), time.monotonic() + 60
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


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its value, or its bad input or file error, to every rank."""
    value = message = None
    if comm.rank == 0:
        try:
            value = action()
        except (OSError, ValueError) as error:
            message = str(error)
    shared, message = comm.bcast((value, message))
    if message is not None:
        raise ValueError(message)
    return shared


def check_outputs(paths: Sequence[Path | None], comm: MPI.Comm, inputs: Sequence[Path] = ()) -> None:
    """Raise ValueError, before any long work, unless each path can be written without harm to another."""

    def check() -> None:
        taken = {os.path.realpath(path) for path in inputs}
        for path in filter(None, paths):
            if os.path.realpath(path) in taken:
                raise ValueError(f"cannot write {path}: this run already uses that file")
            taken.add(os.path.realpath(path))
            with _draft(path):
                pass

    on_root(comm, check)


def write_text(path: Path, text: str, comm: MPI.Comm) -> None:
    """Write rank 0's text so that `path` is at all times either the old file or the whole new one."""

    def write() -> None:
        with _draft(path) as (draft, target):
            with draft.open("w", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)

    on_root(comm, write)


def write_json(path: Path, record: dict[str, Any], comm: MPI.Comm) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    write_text(path, json.dumps(_strict(record), indent=2, allow_nan=False) + "\n", comm)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, Path]]:
    """An empty file, and the one that `path` leads to; side by side, so that a rename is atomic."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".partial-{secrets.token_hex(6)}"
    try:
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
