"""How a CSV file is written: its separator and decimal mark, and where its header and data are."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from pmm_petsc.readers.cells import DATE, MISSING, decimal_marks, is_number
from pmm_petsc.readers.dataset import ReadOptions, excerpt

SEPARATORS = ("\t", ";", "|", ",", " ")  # The later ones also occur inside cells.
SAMPLE_ROWS, SAMPLE_COLUMNS = 200, 50


class Row(NamedTuple):
    line: int  # where it starts, from 1
    cells: list[str]  # stripped, without the empty ones at the end

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass
class Dialect:
    separator: str
    decimal: str
    header: Row | None
    first_line: int  # of the data
    width: int  # the most cells in one of the first rows, empty ones included


def find_dialect(content: bytes, options: ReadOptions, notes: list[str]) -> Dialect:
    declared = re.match(rb'"?sep=([^\n])"?[,;\t]*\n', content)  # Excel's own hint
    separator = options.separator or (declared[1].decode() if declared else _find_separator(content))
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r':
        raise ValueError(f"the separator must be one character, 'tab' or 'space', not {separator!r}")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {options.decimal!r}")

    rows = _sample(content, separator, max(options.header or 0, 1))
    header, data = _split(rows, options.header)
    skipped = [row.line for row in rows if row.line < data[0].line and row is not header]
    if skipped := [line for line in skipped if not (declared and line == 1)]:
        lines = f"line {skipped[0]}" if len(skipped) == 1 else f"{len(skipped)} lines from line {skipped[0]}"
        notes.append(f"skipped {lines} above the data")
    if header is None and options.header is None:
        notes.append(f"found no header, so line {data[0].line} is data; --header names the line of one")
    decimal = options.decimal or _find_decimal(content, separator, data[0].line)
    width = max(len(cells) for _, cells in islice(_records(content, separator, data[0].line), SAMPLE_ROWS))
    return Dialect(separator, decimal, header, data[0].line, max(width, len(header.cells) if header else 0))


def stream_from(content: bytes, line: int) -> io.BytesIO:
    stream = io.BytesIO(content)
    for _ in islice(stream, line - 1):
        pass
    return stream


def _records(content: bytes, separator: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    lines = (line.decode() for line in stream_from(content, first_line))
    if separator == " ":
        lines = (line.replace("\t", " ").lstrip(" ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error:  # a cell too long to be one, so not this separator, or a quote that never ends
        return


def _sample(content: bytes, separator: str, first_line: int) -> list[Row]:
    """The first rows that are not empty."""
    records = _records(content, separator, first_line)
    stripped = (Row(line, [cell.strip() for cell in cells]) for line, cells in records)
    rows = list(islice((row for row in stripped if row.filled), SAMPLE_ROWS))
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    return rows


def _find_separator(content: bytes) -> str:
    """The first that splits most rows into nothing but numbers and dates, else into some numbers."""

    def merit(separator: str) -> tuple[bool, bool]:
        rows = [row.cells[:SAMPLE_COLUMNS] for row in _sample(content, separator, 1)]
        rows = [cells for cells in rows if re.search(r"\d", "".join(cells))]
        split = [cells for cells in rows if len(cells) > 1 and any(map(is_number, cells))]
        clean = [cells for cells in split if all(is_number(cell) or DATE.fullmatch(cell) for cell in cells)]
        return 2 * len(clean) > len(rows), 2 * len(split) >= len(rows) > 0

    merits = {separator: merit(separator) for separator in SEPARATORS}
    best = max(SEPARATORS, key=merits.__getitem__)
    if not any(merits[best]):
        raise ValueError("no rows of numbers in two or more columns (--separator names the separator)")
    return best


def _split(rows: list[Row], header_line: int | None) -> tuple[Row | None, list[Row]]:
    """The header and the rows of data. Titles, units and comments above the data are neither."""
    header = None
    if header_line:
        if not rows or rows[0].line != header_line:
            raise ValueError(f"line {header_line} is empty, so it cannot be the header")
        header, rows = rows[0], rows[1:]
    numbers = [sum(map(is_number, row.cells[:SAMPLE_COLUMNS])) for row in rows]
    if not any(numbers):
        raise ValueError("the file has no rows of numbers")
    usual = median_low(filter(None, numbers))
    start = next(index for index, row in enumerate(rows) if _is_data(row, numbers[index], usual))
    if header_line is None:
        above = [row for row in rows[:start] if row.filled > 1]
        header = max(above, key=lambda row: row.filled, default=None)
        counted = [cell for cell in rows[start].cells if is_number(cell)]
        if header is None and len(counted) > 1 and counted == [str(n) for n in range(len(counted))]:
            line = rows[start].line
            raise ValueError(f"line {line} may be column numbers or data: give --header {line} or --header 0")
    if header is not None or header_line == 0:
        below = header.line if header else 0
        start = next(index for index, row in enumerate(rows) if row.line > below and numbers[index])
    return header, rows[start:]


def _is_data(row: Row, numbers: int, usual: int) -> bool:
    """Whether the row has most of the usual count of numbers, or has numbers and gaps but no text."""
    gaps = sum(cell.lower() in MISSING or bool(DATE.fullmatch(cell)) for cell in row.cells[:SAMPLE_COLUMNS])
    only_gaps = row.filled > 1 and numbers > 0 and numbers + gaps == len(row.cells[:SAMPLE_COLUMNS])
    return 2 * numbers > usual or only_gaps


def _find_decimal(content: bytes, separator: str, first_line: int) -> str:
    if separator != ";" and (b"," not in content or separator == "," and b'"' not in content):
        return "."
    cells = (cell for _, record in _records(content, separator, first_line) for cell in record)
    mark, undecided = decimal_marks(cells)
    doubtful = [cell for cell in undecided if separator == ";" or "," in cell]
    if doubtful:
        raise ValueError(
            f"the mark in {excerpt(doubtful[0])} may set off decimals or thousands: "
            "give --decimal , or --decimal ."
        )
    return mark or "."
