"""What varies from one scenario to the next, and how their costs are weighed."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.forms.keys import is_listed, is_written, key_name, require_key

_SUM = 1e-9  # how far the sum of the probabilities may be from one


@dataclass(frozen=True, eq=False)
class Scenarios:
    """One control serves them all, and minimises ``(1 - aversion) * mean(J) + aversion * CVaR(J)``.

    Parameters
    ----------
    values
        Maps a Function or Constant of the problem to a value for each scenario, to a function of the
        scenario's number, or to an expression in earlier keys. They are read at each solve.
    probabilities
        By default equal.
    alpha
        CVaR is the mean over the worst share ``alpha``: 1 gives the mean, and 0 the worst case.
    aversion
        From 0 to 1.
    count
        The number of scenarios, if no list shows it.
    ensemble
        A Firedrake ``Ensemble``, whose members share out the scenarios. The mesh must be on its ``comm``.
    """

    values: Mapping[Any, Any]
    probabilities: Any = None
    alpha: float = 1.0
    aversion: float = 1.0
    count: Any = None
    ensemble: fd.Ensemble | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.values, Mapping) and self.values):
            raise ValueError("Scenarios needs a dict, from Functions and Constants to their values")
        if not isinstance(self.ensemble, fd.Ensemble | None):
            raise ValueError(f"ensemble must be a Firedrake Ensemble, not {type(self.ensemble).__name__}")
        for name in "alpha", "aversion":
            if not (isinstance(given := getattr(self, name), Real) and 0 <= float(given) <= 1):
                raise ValueError(f"{name} must be a number from 0 to 1, not {given!r}")
            object.__setattr__(self, name, float(given))
        object.__setattr__(self, "values", MappingProxyType(dict(self.values)))
        object.__setattr__(self, "probabilities", _checked_probabilities(self.probabilities))
        object.__setattr__(self, "count", self.checked_count())

    @property
    def chances(self) -> np.ndarray:
        """The probabilities, given or not."""
        return np.full(self.count, 1 / self.count) if self.probabilities is None else self.probabilities

    @property
    def is_averse(self) -> bool:
        """Whether the objective differs from the mean."""
        return self.alpha < 1 and self.aversion > 0 and bool(np.count_nonzero(self.chances) > 1)

    def checked_count(self) -> int:
        counts = []
        if self.count is not None:
            if isinstance(self.count, bool) or not isinstance(self.count, Integral) or self.count < 1:
                raise ValueError(f"count must be a whole number, 1 or more, not {self.count!r}")
            counts.append((int(self.count), f"count is {self.count}"))
        for key, values in self.values.items():
            require_key("scenarios", key)
            name = key_name("scenarios", key, self.values)
            if is_listed(values):
                counts.append((len(values), f"{name} has {len(values)} values"))
            elif not (is_written(values) or callable(values)):
                raise ValueError(f"{name} must be a value for each scenario, or a function of its number")
        if self.probabilities is not None:
            counts.append((self.probabilities.size, f"there are {self.probabilities.size} probabilities"))
        if not counts:
            raise ValueError("give the count of the scenarios, as no list shows it")
        (count, first), *others = counts
        for other in (other for length, other in others if length != count):
            raise ValueError(f"{first}, but {other}")
        if not count:
            raise ValueError(f"{first}, but there must be a scenario")
        return count


def _checked_probabilities(given: Any) -> np.ndarray | None:
    if given is None:
        return None
    try:
        chances = np.array(given, dtype=float)
    except (TypeError, ValueError):
        chances = np.array(np.nan)
    if chances.ndim != 1 or not np.isfinite(chances).all():
        raise ValueError("probabilities must be a sequence of finite numbers")
    if (chances < 0).any():
        first = int(np.argmax(chances < 0))
        raise ValueError(
            f"probabilities cannot be negative, but probabilities[{first}] is {chances[first]:g}"
        )
    if abs(chances.sum() - 1) > _SUM:
        raise ValueError(f"probabilities must sum to one, not to {chances.sum():.10g}")
    chances /= chances.sum()
    chances.flags.writeable = False
    return chances
