"""The resident memory of this process, in bytes (Linux with glibc)."""

import ctypes
import gc
from pathlib import Path


def resident() -> int:
    return status_field("VmRSS")


def peak() -> int:
    # Unlike getrusage's figure, this one can be reset and is not inherited from the parent process.
    return status_field("VmHWM")


def reset_peak() -> int:
    """Hand back freed memory, which would hide later use, and restart the peak from what is left."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident()


def status_field(name: str) -> int:
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(fields[name].split()[0])
