"""Assembling forms with Cofunctions, whose factors may be expressions of Constants and Real Functions."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from pde_models.forms.parts import numbers_of, split_sources
from pde_models.internals import repeated_assembly


def assembler_of(form: ufl.BaseForm, **keywords: Any) -> Callable[[], Any]:
    """Firedrake takes only a bare Constant as a factor, and `F - amplitude * source` has none."""
    if not isinstance(form, ufl.FormSum):
        return repeated_assembly(form, **keywords)
    integrals, sources = split_sources(form)
    assemble = repeated_assembly(integrals, **keywords)

    def total() -> fd.Cofunction:
        result = assemble() if integrals.integrals() else fd.Cofunction(sources[0][0].function_space())
        for source, factor in sources:
            for part, added in zip(result.dat, source.dat, strict=True):
                part.data[...] += numbers_of(ufl.as_ufl(factor)) * added.data_ro
        return result

    return total
