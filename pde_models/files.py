"""Parallel output that never leaves half a file in place of a good one, even if the run is killed."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from pmm_petsc.command_line import check_outputs, on_root


@contextmanager
def staged(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Give a draft path to write to, and rename the draft to `path` once every rank has finished.

    Files written beside the draft, such as the pieces of a ParaView collection, move with it.
    """
    check_outputs([path], comm)
    target = Path(os.path.realpath(path))
    stage = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".partial-", dir=target.parent)))
    try:
        yield stage / path.name
        comm.barrier()
        on_root(comm, lambda: _publish(stage / path.name, target))
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)


def _publish(draft: Path, target: Path) -> None:
    try:
        for piece in [file for file in draft.parent.rglob("*") if file.is_file() and file != draft]:
            _move(piece, target.parent / piece.relative_to(draft.parent))
        _move(draft, target)
    except OSError as error:
        raise ValueError(f"cannot write {target}: {error}") from None


def _move(source: Path, target: Path) -> None:
    with source.open("rb") as file:
        os.fsync(file.fileno())  # or a power cut could keep the new name and lose the data
    target.parent.mkdir(exist_ok=True)
    if target.exists():
        shutil.copymode(target, source)
    source.replace(target)
