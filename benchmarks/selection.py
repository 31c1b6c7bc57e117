"""Which measurements to make, and where their data and results are."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path


@dataclass(frozen=True)
class Selection:
    """The options of run/benchmark.py, which documents them. An empty filter selects everything."""

    data: Path
    results: Path
    quick: bool
    cases: Sequence[str]
    solvers: Sequence[str]
    cells: Sequence[int]
    tables: Sequence[str]
    parameters: dict[str, str | None]
    limit: float | None
    cutoff: float
    jobs: int
    repeat: int = 1
    ranks: int = 1

    def pick_cases(self, names: Iterable[str], quick: Sequence[str] = ()) -> list[str]:
        """The names that match the filter; without one, a quick run takes those that match `quick`."""
        return matching(names, self.cases or (quick if self.quick else ()))

    def pick_solvers(self, names: Iterable[str]) -> list[str]:
        return matching(names, self.solvers)

    def pick_cells(self, full: Sequence[int], quick: Sequence[int]) -> Sequence[int]:
        return self.cells or (quick if self.quick else full)

    def pick_seeds(
        self, seeds: Iterable[int], quick: Sequence[int], family: Callable[[int], str]
    ) -> list[int]:
        """Any seeds that are named, and those of a campaign whose seed or family matches a pattern."""
        if not self.cases:
            return list(quick if self.quick else seeds)
        named = {int(case) for case in self.cases if case.isdecimal()}
        matched = [seed for seed in seeds if matching([str(seed), family(seed)], self.cases)]
        return sorted(named.union(matched[: len(quick)] if self.quick else matched))

    def wants_table(self, name: str) -> bool:
        return bool(matching([name], self.tables))

    def names_table(self, name: str) -> bool:
        """For a table that is made only on request."""
        return bool(self.tables) and self.wants_table(name)


def matching(names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """The names that match any of the shell patterns, in any letter case."""
    lowered = [pattern.lower() for pattern in patterns] or ["*"]
    return [name for name in names if any(fnmatchcase(name.lower(), pattern) for pattern in lowered)]
