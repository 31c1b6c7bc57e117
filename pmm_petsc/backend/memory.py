"""How much more memory a rank may take."""

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

# Where each version of cgroups is mounted, and its names for the limit, the use and the cache it can drop.
_CGROUP_V1 = "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
_CGROUP_V2 = "sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"
_LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE", "PALS_LOCAL_SIZE"


def free_bytes(comm: MPI.Intracomm, root: Path = Path("/")) -> float:
    """The least over the ranks, within `ulimit`, the cgroup and the machine. Ranks of a node share it."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    machine = 1024 * _number(root / "proc/meminfo", "MemAvailable:", physical / 1024)
    free = min([machine, *_free_in_cgroups(root)]) / max(node.size, _ranks_on_node())
    node.Free()
    for kind, used in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - 1024 * _number(root / "proc/self/status", used, 0))
    return comm.allreduce(max(free, 0.0), MPI.MIN)


def require_memory(comm: MPI.Intracomm, needed: float, what: str) -> None:
    """Raise ValueError on every rank unless the ranks together have so many bytes free."""
    if needed > (free := comm.size * free_bytes(comm)):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB are free"
        )


def _ranks_on_node() -> int:
    """Of the whole job, which may run several solves side by side. Asking MPI would involve them all."""
    told = (int(value) for name in _LOCAL_SIZES if (value := os.environ.get(name, "")).isdecimal())
    # Slurm lists its nodes, as in 16(x2),8.
    listed = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return min(next(told, max(map(int, listed), default=1)), MPI.COMM_WORLD.size)


def _free_in_cgroups(root: Path) -> Iterator[float]:
    """For the process's group and each above it. A container may see only the topmost."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(name.lstrip("/"))
        for folder in (root / mount / part for part in (group, *group.parents)):
            used = _number(folder / usage, "", 0) - _number(folder / "memory.stat", cache, 0)
            yield _number(folder / limit, "", math.inf) - used


def _number(path: Path, key: str, default: float) -> float:
    """The number after the word `key` in a file, or with no key its first word."""
    words = ["", *_text(path).split()]
    try:
        return float(words[words.index(key) + 1])
    except (ValueError, IndexError):
        return default


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
