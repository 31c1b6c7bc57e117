"""Samples from LIBSVM, CSV and .mat files. pandas and scikit-learn are imported when a file needs them."""

from pmm_petsc.readers.dataset import Dataset, ReadOptions
from pmm_petsc.readers.files import read_dataset

__all__ = ["Dataset", "ReadOptions", "read_dataset"]
