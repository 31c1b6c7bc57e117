"""The options of a control solve: those of `pmm_petsc`, and two more."""

from collections.abc import Mapping
from typing import Any

from pmm_petsc.settings import Settings, _flag, _number

# Each option's converter and default.
_OWN = {
    "pmm_coarse_start": (_flag, True),
    "pmm_sqp_max_it": (_number("a whole number, 0 or more", lambda n: n >= 0 and n.is_integer(), int), 50),
}


class Options:
    """Reads and checks every option, so that a bad one fails before any assembly."""

    def __init__(self, solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> None:
        self.settings = Settings.read(solver_parameters, options_prefix, extra=_OWN)
        self.coarse_start: bool = self._read("pmm_coarse_start")
        self.sqp_max_it: int = self._read("pmm_sqp_max_it")

    def _read(self, name: str) -> Any:
        convert, default = _OWN[name]
        value = self.settings.options.parameters.get(name, default)
        try:
            return convert(value)
        except ValueError as wanted:
            raise ValueError(f"option {name} must be {wanted}, not {value!r}") from None
