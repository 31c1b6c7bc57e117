"""LIBSVM text files: `label index:value ...`, one sample a line."""

import io

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from pmm_petsc.readers.dataset import Dataset, excerpt


def read_libsvm(content: bytes) -> Dataset:
    """Indices count from 1, unless a 0 occurs; they are the names of the features."""
    stream = io.BytesIO(content)
    try:
        X, y = load_svmlight_file(stream, zero_based=True)
    except (ValueError, OverflowError) as error:
        # The reader stops at the end of the line that it cannot read.
        lines = content[: stream.tell()].rstrip().split(b"\n")
        line = f"line {len(lines)} ({excerpt(lines[-1].decode())})"
        raise ValueError(f"{line} is not 'label index:value ...': {str(error)[:100]}") from None
    if not X.nnz:
        raise ValueError("the file has no index:value pairs")
    for values, row_starts in ((y, np.arange(len(y))), (X.data, X.indptr)):
        if not (finite := np.isfinite(values)).all():
            sample = np.searchsorted(row_starts, np.argmin(finite), side="right")
            raise ValueError(f"sample {sample} holds {values[np.argmin(finite)]}, which is not finite")
    first = min(int(X.indices.min()), 1)
    names = range(first, X.shape[1])
    X = sparse.csr_array((X.data, X.indices - first, X.indptr), shape=(len(y), len(names)))
    return Dataset(X=X, y=y, names=names, target="label")
