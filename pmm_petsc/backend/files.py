"""Output that never leaves half a file in place of a good one, even if the run is killed."""

import errno
import os
import resource
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager, nullcontext
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from pmm_petsc.backend.parallel import require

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
def writing(path: Path, comm: MPI.Intracomm) -> Iterator[None]:
    """Raise ValueError on every rank if a write fails on any. The block must not communicate after one."""
    message = ""
    try:
        yield
    except OSError as error:
        # NumPy reports a short write without its cause.
        message = f"cannot write {path}: {error.strerror or f'the disk may be full ({error})'}"
    require(comm, not message, message)


def write_bytes(path: Path, content: Callable[[], bytes], comm: MPI.Comm) -> None:
    """Replace `path` by the whole of `content()`, which only rank 0 calls."""

    def write() -> None:
        with writing(path, MPI.COMM_SELF):
            draft.write_bytes(content())

    with staged(path, comm) as draft:
        on_root(comm, write)


def reserve(draft: Path, more: int, comm: MPI.Intracomm) -> None:
    """Take the disk space for `more` bytes at the end of a file, or raise OSError on some rank."""
    used = on_root(comm, lambda: draft.stat().st_size if draft.exists() else 0)
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and used + more > limit:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    if comm.rank > 0:
        return
    with draft.open("ab") as file:
        try:
            os.posix_fallocate(file.fileno(), used, more)
        except (AttributeError, OSError) as error:  # macOS and some file systems can only tell what is free
            if isinstance(error, OSError) and error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
            if shutil.disk_usage(draft).free < more:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None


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
    pieces = [file for file in draft.parent.rglob("*") if file.is_file() and file != draft]
    moves = {piece: target.parent / piece.relative_to(draft.parent) for piece in pieces} | {draft: target}
    with writing(target, MPI.COMM_SELF):
        # A full disk may show only now, so nothing old is replaced until all that is new is on the disk.
        for new, old in moves.items():
            with new.open("rb") as file:
                os.fsync(file.fileno())
            old.parent.mkdir(exist_ok=True)
            if old.exists():
                shutil.copymode(old, new)
        for new, old in moves.items():
            new.replace(old)
