"""Markdown tables that are printed and saved row by row, so that an interrupted run loses nothing."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1

Row = dict[str, Any]


class Table:
    """A table in DIRECTORY/NAME.json. A new row replaces the saved one that has the same keys.

    `keys` and `columns` map the fields that are printed to their formats. All fields are saved.
    """

    def __init__(self, directory: Path, name: str, title: str, keys: dict[str, str], columns: dict[str, str]):
        self.directory, self.name, self.title = directory, name, title
        self.keys, self.formats = list(keys), keys | columns
        self.rows: list[Row] = []

    def add(self, row: Row) -> None:
        if not self.rows:
            print(f"\n### {self.title}\n")
            self._print([name.replace("_", " ") for name in self.formats])
            self._print(["-" * max(width(spec), len(name)) for name, spec in self.formats.items()])
        self.rows.append(row)
        self._print([cell(row.get(name), spec) for name, spec in self.formats.items()])
        self._save(row | {"date": datetime.now(UTC).isoformat(timespec="seconds")})

    def _print(self, cells: list[str]) -> None:
        widths = [max(width(spec), len(name)) for name, spec in self.formats.items()]
        print("|", " | ".join(text.ljust(n) for text, n in zip(cells, widths, strict=True)), "|", flush=True)

    def _save(self, row: Row) -> None:
        saved = load(self.directory, self.name)
        rows = [old for old in saved if any(old.get(key) != row[key] for key in self.keys)] + [row]
        self.directory.mkdir(parents=True, exist_ok=True)
        partial = self.directory / f"{self.name}.partial"
        partial.write_text(
            json.dumps({"version": FORMAT_VERSION, "title": self.title, "rows": rows}, indent=1)
        )
        partial.replace(self.directory / f"{self.name}.json")


def load(directory: Path, name: str) -> list[Row]:
    """The saved rows of a table, from all runs so far."""
    path = directory / f"{name}.json"
    if not path.exists():
        return []
    saved = json.loads(path.read_text())
    if saved.get("version") != FORMAT_VERSION:
        raise ValueError(f"{path} is not in version {FORMAT_VERSION} of the results format: move it away")
    return saved["rows"]


def width(spec: str) -> int:
    """The width in a format such as "8.2f", or the least that Markdown allows."""
    return max(3, int(spec.rstrip("defgs%").partition(".")[0] or 0))


def cell(value: Any, spec: str) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return value if isinstance(value, str) else format(value, spec)
