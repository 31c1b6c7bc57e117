"""Passes over distributed arrays. Each reduction has the same answer on every rank."""

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

CHUNK = 2**14  # entries, so few that the temporaries of a formula stay in the cache
EPSILON = float(np.finfo(float).eps)
NEGLIGIBLE = 1e-12  # a number this far below the largest of its kind may be round-off


def chunks(stop: int, start: int = 0) -> Iterator[slice]:
    return (slice(first, min(first + CHUNK, stop)) for first in range(start, stop, CHUNK))


def totals(comm: MPI.Intracomm, *values: float | np.number | np.ndarray) -> np.ndarray:
    """Several sums in one reduction."""
    buffer = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, buffer)
    return buffer


def total(comm: MPI.Intracomm, value: float | np.number) -> float:
    return float(totals(comm, value)[0])


def anywhere(comm: MPI.Intracomm, condition: bool | np.bool_) -> bool:
    return total(comm, float(condition)) > 0


def norms(comm: MPI.Intracomm, *arrays: np.ndarray) -> np.ndarray:
    return np.sqrt(totals(comm, *(array @ array for array in arrays)))


def maxima(comm: MPI.Intracomm, *arrays: np.ndarray) -> np.ndarray:
    """The largest entry of each array, at least 0; a NaN counts as infinite."""
    buffer = np.array([array.max(initial=0.0) for array in arrays], dtype=float)
    buffer[np.isnan(buffer)] = math.inf
    comm.Allreduce(MPI.IN_PLACE, buffer, MPI.MAX)
    return buffer


def extremes(comm: MPI.Intracomm, array: np.ndarray) -> tuple[float, float]:
    """The least and the largest entry."""
    buffer = np.array([-array.min(initial=np.inf), array.max(initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, buffer, MPI.MAX)
    return float(-buffer[0]), float(buffer[1])


def typical(comm: MPI.Intracomm, *arrays: np.ndarray) -> float:
    """The geometric mean of the finite magnitudes that are more than round-off; 0 if there is none."""
    values = np.abs(np.concatenate(arrays))
    values = values[np.isfinite(values)]
    logs = np.log(values[values > NEGLIGIBLE * maxima(comm, values)[0]])
    log_sum, count = totals(comm, logs.sum(), logs.size)
    return math.exp(log_sum / count) if count else 0.0
