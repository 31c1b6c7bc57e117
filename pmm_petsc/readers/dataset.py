"""What a reader is told, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import sparse


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """None means: tell from the file. A column is given by its name, or else by its number from 1."""

    format: str | None = None  # csv, libsvm or mat
    labels: Literal["numbers", "classes", "optional"] = "numbers"  # what the model needs as y
    target: str | None = None  # the CSV column or .mat variable that holds y
    matrix: str | None = None  # the .mat variable that holds X
    ignore: Sequence[str] = ()  # CSV columns to leave out
    header: int | None = None  # the line with the CSV column names, from 1; 0 if there is none
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(kw_only=True)
class Dataset:
    """One sample a row of X."""

    X: np.ndarray | sparse.csr_array
    y: np.ndarray | None
    names: Sequence[str] | range  # of the columns of X; their numbers where the file has no names
    target: str | None  # where y came from
    classes: Sequence[str] = ()  # the text that y = 0 and y = 1 stand for, if the labels are text
    notes: list[str] = field(default_factory=list)  # what was left out or assumed


def excerpt(text: object) -> str:
    """Quote a piece of a file in a message: short, on one line and without control characters."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")
