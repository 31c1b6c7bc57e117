"""Output that never leaves half a file in place of a good one, even if the run is killed."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager, nullcontext
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")
_LONGEST_PATH = 200  # bytes: Open MPI adds a suffix to the path of a file, in a buffer of 256, and aborts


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
            _new_stage(path).rmdir()

    on_root(comm, check)


@contextmanager
def staged(path: Path, comm: MPI.Comm, draft_name: str = "") -> Iterator[Path]:
    """Give a draft path to write to, and rename the draft to `path` once every rank has finished.

    Files written beside the draft, such as the pieces of a ParaView collection, move with it.
    """
    stage = on_root(comm, lambda: _new_stage(path))
    draft = stage / (draft_name or path.name)
    try:
        yield draft
        comm.barrier()
        on_root(comm, lambda: _publish(draft, Path(os.path.realpath(path))))
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def short_path(path: Path, comm: MPI.Comm) -> Iterator[str]:
    """A path to the same file that MPI can open. For a long one, the working directory changes meanwhile."""
    is_long = len(os.fsencode(path)) > _LONGEST_PATH
    if len(os.fsencode(path.name)) > _LONGEST_PATH:
        raise ValueError(f"MPI cannot open {path}: rename it to at most {_LONGEST_PATH} bytes")
    if is_long and not comm.allreduce(os.access(path.parent, os.X_OK), MPI.LAND):
        raise ValueError(f"cannot open {path}: not every rank can reach its directory")
    with chdir(path.parent) if is_long else nullcontext():
        yield path.name if is_long else str(path)


def _new_stage(path: Path) -> Path:
    """An empty directory beside the file that `path` leads to, so that a rename is atomic."""
    target = Path(os.path.realpath(path))
    stage = target.parent / f".partial-{secrets.token_hex(6)}"
    try:
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only")
        stage.mkdir()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    return stage


def _publish(draft: Path, target: Path) -> None:
    try:
        for piece in [file for file in draft.parent.rglob("*") if file.is_file() and file != draft]:
            _move(piece, target.parent / piece.relative_to(draft.parent))
        _move(draft, target)
    except OSError as error:
        raise ValueError(f"cannot write {target}: {error.strerror or error}") from None


def _move(source: Path, target: Path) -> None:
    with source.open("rb") as file:
        os.fsync(file.fileno())  # or a power cut could keep the new name and lose the data
    target.parent.mkdir(exist_ok=True)
    if target.exists():
        shutil.copymode(target, source)
    source.replace(target)
