"""Writing files so that a failure, or a kill, never leaves half of one in place of a good one."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its value, or raise its OSError or ValueError, on every rank."""
    value = error = None
    if comm.rank == 0:
        try:
            value = action()
        except (OSError, ValueError) as caught:
            error = caught
    shared, error = comm.bcast((value, error))
    if error is not None:
        raise error
    return shared


def check_readable(path: Path, comm: MPI.Comm) -> None:
    """Raise a ValueError unless `path` is a file that can be read."""
    try:
        on_root(comm, lambda: path.open("rb").close())
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


def check_writable(path: Path, comm: MPI.Comm) -> None:
    """Raise a ValueError unless `staged` could write `path`. Nothing is left behind."""
    on_root(comm, lambda: _make_stage(path).rmdir())


@contextmanager
def staged(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Give a draft path to write to, and rename the draft to `path` once every rank has finished.

    Files written beside the draft, such as the pieces of a ParaView collection, move with it.
    """
    stage = on_root(comm, lambda: _make_stage(path))
    try:
        yield stage / path.name
        comm.barrier()
        on_root(comm, lambda: _publish(stage / path.name, path))
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)


def write_text(path: Path, text: str, comm: MPI.Comm) -> None:
    with staged(path, comm) as draft:
        on_root(comm, lambda: draft.write_text(text, encoding="utf-8"))


def _make_stage(path: Path) -> Path:
    """A new hidden directory on the file system of `path`, where a rename is atomic."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only")
        return Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


def _publish(draft: Path, path: Path) -> None:
    target = Path(os.path.realpath(path))
    for piece in [file for file in draft.parent.rglob("*") if file.is_file() and file != draft]:
        _move(piece, target.parent / piece.relative_to(draft.parent))
    _move(draft, target)


def _move(source: Path, target: Path) -> None:
    with source.open("rb") as file:
        os.fsync(file.fileno())  # or a power cut could keep the new name and lose the data
    target.parent.mkdir(exist_ok=True)
    if target.exists():
        shutil.copymode(target, source)
    source.replace(target)
