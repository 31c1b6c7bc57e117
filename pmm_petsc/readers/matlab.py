"""MATLAB files that hold a matrix of samples and a vector."""

import inspect
import io
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat

from pmm_petsc.readers.dataset import Dataset, ReadOptions, excerpt

# New releases of SciPy warn unless they are told which kind of sparse matrix to return; old ones cannot be.
_SPARSE_ARRAYS = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}


def read_mat(content: bytes, options: ReadOptions) -> Dataset:
    """Unless they are named, X is the only matrix, and y the only vector with an entry for each row."""
    arrays = _real_arrays(content)
    matrices = [name for name, value in arrays.items() if min(value.shape) > 1]
    vectors = [name for name, value in arrays.items() if min(value.shape) == 1]
    candidates = matrices or [name for name in vectors if max(arrays[name].shape) > 1]
    candidates = [name for name in candidates if name != options.target]
    matrix = _choose("matrix", options.matrix, candidates, arrays)
    X = arrays[matrix]
    X = sparse.csr_array(X, dtype=float) if sparse.issparse(X) else X.astype(float, copy=False)
    dataset = Dataset(X=X, y=None, names=range(1, X.shape[1] + 1), target=None)

    fitting = [name for name in vectors if name != matrix and max(arrays[name].shape) == X.shape[0]]
    if options.labels == "optional" and options.target is None and not fitting:
        return dataset
    dataset.target = _choose("target", options.target, fitting, arrays)
    if dataset.target not in fitting:
        raise ValueError(f"{dataset.target} needs an entry for each of the {X.shape[0]} rows of {matrix}")
    y = arrays[dataset.target]
    dataset.y = (y.toarray() if sparse.issparse(y) else y).astype(float).ravel()
    if not np.isfinite(dataset.y).all():
        raise ValueError(f"entry {np.argmin(np.isfinite(dataset.y)) + 1} of {dataset.target} is not finite")
    return dataset


def _real_arrays(content: bytes) -> dict[str, Any]:
    try:
        variables = loadmat(io.BytesIO(content), **_SPARSE_ARRAYS)
    except NotImplementedError:
        raise ValueError("SciPy does not read version 7.3 of the format: save the file with -v7") from None
    except Exception as error:  # SciPy reports a damaged file with half a dozen types
        raise ValueError(f"this is not a valid .mat file: {error}") from None
    return {
        name: value
        for name, value in variables.items()
        if not name.startswith("__") and getattr(value, "ndim", 0) == 2 and value.dtype.kind in "biuf"
    }


def _choose(role: str, given: str | None, candidates: list[str], arrays: dict[str, Any]) -> str:
    if given in arrays:
        return str(given)
    if given is None and len(candidates) == 1:
        return candidates[0]
    found = ", ".join(f"{excerpt(name)} ({a.shape[0]} x {a.shape[1]})" for name, a in arrays.items())
    cause = f"cannot tell which variable is the {role}" if given is None else f"no real array is {given!r}"
    raise ValueError(f"{cause}; the real arrays in the file are: {found or 'none'}; --{role} names one")
