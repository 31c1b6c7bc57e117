"""Numbers and dates, as people and spreadsheets write them in a cell."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_DAY = r"\d{1,4}([-/]|\. ?)\d{1,2}([-/]|\. ?)\d{1,4}\.?"
_NAMED_DAY = rf"([a-z]+,? )?(\d\d?(st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?\d+(st|nd|rd|th)?(,? \d+)?"
_PERIOD = r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?[qwm]\d\d?|q\d[- ]\d{4}|\d{4}年.*"
_TIME = r"\d\d?:\d\d.*"
DATE = re.compile(rf"({_DAY}|{_NAMED_DAY}|{_PERIOD})((,? +|t){_TIME})?|{_TIME}", re.IGNORECASE)
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", ".")
_CURRENCY = "[$€£¥]"


def _number(decimal: str) -> re.Pattern[str]:
    group = "[ '’" + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    amount = rf"(?:{_CURRENCY} ?)?{digits}(?: ?(?:%|{_CURRENCY}))?"
    return re.compile(rf"[-+]?{amount}|{_CURRENCY} ?-{digits}|\({amount}\)", re.ASCII)


NUMBER = {decimal: _number(decimal) for decimal in ".,"}
_BOOLEANS = {"true": 1.0, "false": 0.0}


def is_number(cell: str) -> bool:
    return cell.lower() in _BOOLEANS or any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def are_compact_dates(column: pd.Series) -> bool:
    """Whether every cell is a number like 20240131."""
    if column.dtype.kind not in "iuf" or not (column.between(19000101, 21001231) & (column % 1 == 0)).all():
        return False
    dates = pd.to_datetime(column.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    return bool(dates.notna().all())


def decimal_marks(cells: Iterable[str]) -> tuple[str | None, list[str]]:
    """The mark that the first telling cell shows; failing that, cells like 1.234 that read both ways."""
    undecided: dict[str, str] = {}
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell.strip())]
            if len(marks) == 1:
                return marks[0], []
            if marks:
                undecided.setdefault("," if "," in cell else ".", cell.strip())
    return None, list(undecided.values())


def to_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """Floats, with NaN for each cell that is empty or is not a finite number."""
    if column.dtype.kind in "biuf":
        return column.astype(float).replace([np.inf, -np.inf], np.nan)
    text = column.astype("string").str.strip()
    valid = text[text.str.fullmatch(NUMBER[decimal].pattern, na=False)]
    plain = valid.str.replace("(", "-").str.replace(rf"[^-+0-9eE{decimal}]", "", regex=True)
    values = plain.str.replace(",", ".").astype(object).astype(float)
    values /= np.where(valid.str.contains("%"), 100, 1)
    booleans = text.str.lower().map(_BOOLEANS).astype(float)
    return values.reindex(column.index).fillna(booleans).replace([np.inf, -np.inf], np.nan)
