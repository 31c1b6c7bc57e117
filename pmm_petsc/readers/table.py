"""CSV files as spreadsheets and people save them."""

import re

import numpy as np
import pandas as pd

from pmm_petsc.readers.cells import DATE, MISSING, are_compact_dates, is_number, to_numbers
from pmm_petsc.readers.dataset import Dataset, ReadOptions, excerpt
from pmm_petsc.readers.dialect import Dialect, find_dialect, stream_from

_DATE_NAMES = ("date", "dates", "datum", "fecha", "datetime", "timestamp")
_TARGET_NAMES = ("target", "label", "class")
_SUMMARY = r"(grand |sub)?totals?\b.*|(sum|summe|gesamt|mean|average):?"
_SPARE_COLUMNS = 8  # for separators that trail on later lines only


def read_table(content: bytes, options: ReadOptions, notes: list[str]) -> Dataset:
    """Every column is a feature, except the target, dates, row names and those to ignore."""
    dialect = find_dialect(content, options, notes)
    frame = _without_footer(_parse(content, dialect), notes)
    header = _column_names(frame, dialect)
    frame = frame[[column for column in frame if header.get(column) or frame[column].notna().any()]]
    names = {column: header.get(column) or str(column + 1) for column in frame}

    def title(column: int) -> str:
        return f"column {excerpt(names[column]) if header.get(column) else column + 1}"

    ignored = {_find_column(name, names) for name in options.ignore}
    target = None if options.target is None else _find_column(options.target, names)
    _refuse_summary_row(frame)
    columns = [column for column in frame if column not in ignored or column == target]
    for column in [column for column in columns if column != target]:
        unnamed_first = bool(header) and column == frame.columns[0] and not header.get(column)
        if content_kind := _not_data(frame[column], names[column], unnamed_first, title(column)):
            notes.append(f"left out {title(column)}, which holds {content_kind}")
            columns.remove(column)
    if target is None and options.labels != "optional" and columns:
        named = [column for column in columns if names[column].casefold() in _TARGET_NAMES]
        target = named[0] if len(named) == 1 else columns[-1]
        notes.append(f"took {title(target)} as the target; --target chooses another")
    features = [column for column in columns if column != target]
    if not features:
        raise ValueError("no column of numbers is left for the model")

    X = np.empty((len(frame), len(features)))
    for index, column in enumerate(features):
        X[:, index] = _numbers(frame[column], title(column), dialect)
    if len(X) > 3 and np.all(np.diff(X[:, 0]) >= 1) and np.all(X[:, 0] % 1 == 0):
        notes.append(f"{title(features[0])} counts up like a row number, but is used; --ignore leaves it out")
    dataset = Dataset(X=X, y=None, names=[names[column] for column in features], target=None, notes=notes)
    if target is not None:
        dataset.target = names[target]
        if options.labels == "classes" and to_numbers(frame[target], dialect.decimal).isna().all():
            dataset.y, dataset.classes = _classes(frame[target], title(target))
        else:
            dataset.y = _numbers(frame[target], title(target), dialect)
    return dataset


def _parse(content: bytes, dialect: Dialect) -> pd.DataFrame:
    """The rows that are not empty, indexed by line, with columns numbered from 0."""
    if b"\n#" in content:
        content = re.sub(rb"(?m)^#([ \t].*)?$", b"", content)
    try:
        frame = pd.read_csv(
            stream_from(content, dialect.first_line),
            sep=r"\s+" if dialect.separator == " " else dialect.separator,
            decimal=dialect.decimal,
            names=range(dialect.width + _SPARE_COLUMNS),
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(_parser_message(str(error), dialect.first_line)) from None
    frame.index += dialect.first_line
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        frame[column] = frame[column].astype("string").str.strip().replace("", pd.NA)
    return frame.dropna(how="all")


def _parser_message(message: str, first_line: int) -> str:
    if found := re.search(r"in line (\d+), saw (\d+)", message):
        return f"line {int(found[1]) + first_line - 1} has {found[2]} cells, more than the lines above it"
    if found := re.search(r"EOF inside string starting at row (\d+)", message):
        return f"a quote opens on line {int(found[1]) + first_line} and never closes"
    return message


def _without_footer(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop remarks below the table: last rows with one cell, which is text."""
    while len(frame) > 1 and len(cells := frame.iloc[-1].dropna()) == 1:
        if is_number(text := str(cells.iloc[0])) or DATE.fullmatch(text):
            break
        notes.append(f"skipped line {frame.index[-1]} below the data: {excerpt(text)}")
        frame = frame.iloc[:-1]
    return frame


def _column_names(frame: pd.DataFrame, dialect: Dialect) -> dict[int, str]:
    if dialect.header is None:
        return {}
    line, names = dialect.header.line, [" ".join(cell.split()) for cell in dialect.header.cells]
    if names[0] == "#" and dialect.separator == " ":  # as numpy.savetxt writes it
        names = names[1:]
    names[0] = names[0].removeprefix("# ")
    beyond = frame.iloc[:, len(names) :].notna()
    if beyond[len(names)].all() and not beyond.iloc[:, 1:].any(axis=None) and _are_row_names(frame[0]):
        names = ["", *names]  # as R writes it
    elif beyond.any(axis=None):
        hint = "; are there decimal commas without quotes?" if dialect.separator == "," else ""
        first = beyond.any(axis=1).idxmax()
        raise ValueError(f"line {first} has more cells than the {len(names)} names on line {line}{hint}")
    return dict(enumerate(names))


def _are_row_names(column: pd.Series) -> bool:
    numbers = to_numbers(column, ".")
    if numbers.isna().all():
        return column.is_unique
    return bool((numbers % 1 == 0).all() and (numbers.diff().iloc[1:] > 0).all())


def _find_column(wanted: str, names: dict[int, str]) -> int:
    wanted = " ".join(wanted.split())
    matches = [column for column, name in names.items() if name == wanted]
    matches = matches or [column for column, name in names.items() if name.casefold() == wanted.casefold()]
    matches = matches or [column for column in names if str(column + 1) == wanted]
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} columns are named {wanted!r}: give the number of one")
    if not matches:
        known = ", ".join(map(excerpt, list(names.values())[:12])) + (", ..." if len(names) > 12 else "")
        raise ValueError(f"there is no column {wanted!r}; the columns are {known}")
    return matches[0]


def _refuse_summary_row(frame: pd.DataFrame) -> None:
    first = frame.iloc[:, 0]
    if re.fullmatch(_SUMMARY, str(first.iloc[-1]), re.IGNORECASE) and (first == first.iloc[-1]).sum() == 1:
        raise ValueError(f"line {first.index[-1]} ({excerpt(first.iloc[-1])}) is a summary row: delete it")


def _not_data(column: pd.Series, name: str, unnamed_first: bool, title: str) -> str | None:
    """What the column holds, if that is only a label for each row."""
    if column.dtype.kind not in "biuf":
        is_date = column.str.fullmatch(DATE.pattern, case=False, na=False)
        if 2 * is_date.sum() > len(column):
            if not is_date.all():  # a header or a total, perhaps
                line = is_date.idxmin()
                found = "is empty" if pd.isna(column[line]) else f"holds {excerpt(column[line])}"
                first = line == column.index[0]
                fix = f"--header {line} makes it the header" if first else "--ignore leaves the column out"
                raise ValueError(f"line {line}, {title} {found} among dates; {fix}")
            return "dates"
    if name.casefold() in _DATE_NAMES or are_compact_dates(column):
        return "dates"
    if unnamed_first:
        if not _are_row_names(column):
            raise ValueError(f"{title} has no name, so it may hold row numbers: name it, or give --ignore")
        return "row names"
    return None


def _numbers(column: pd.Series, title: str, dialect: Dialect) -> np.ndarray:
    values = to_numbers(column, dialect.decimal)
    if values.notna().all():
        return values.to_numpy()
    line = values.isna().idxmax()
    cell = "" if pd.isna(column[line]) else str(column[line])
    if column.isna().all():
        raise ValueError(f"{title} is empty: leave it out with --ignore")
    if cell.lower() in MISSING:
        cause = f"has no value{f' ({excerpt(cell)})' if cell else ''}: fill it in, or delete the line"
    elif values.isna().all():
        cause = f"holds text ({excerpt(cell)}): leave the column out with --ignore"
    elif is_number(cell) and not re.search(r"[eE]\+?\d{3}", cell):
        cause = f"holds {excerpt(cell)}, but the decimal mark elsewhere is {dialect.decimal!r}"
    else:
        cause = f"holds {excerpt(cell)}, which is not a finite number"
        if dialect.header is None and line == dialect.first_line:
            cause += f"; --header {line} makes this line the header"
    raise ValueError(f"line {line}, {title} {cause}")


def _classes(column: pd.Series, title: str) -> tuple[np.ndarray, list[str]]:
    """Number two labels in alphabetical order."""
    if column.isna().any():
        line = column.isna().idxmax()
        raise ValueError(f"line {line}, {title} has no value: fill it in, or delete the line")
    classes = sorted(map(str, column.unique()))
    if len(classes) != 2:
        found = ", ".join(map(excerpt, classes[:4])) + (", ..." if len(classes) > 4 else "")
        raise ValueError(f"{title} must hold two classes, but has {len(classes)}: {found}")
    return (column == classes[1]).to_numpy(dtype=float), classes
