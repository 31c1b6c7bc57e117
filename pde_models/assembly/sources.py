"""Assembling forms with Cofunctions, and with loads on points, which Firedrake does not take as written."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from pde_models.forms.parts import numbers_of, on_their_points, split_loads, split_sources
from pde_models.internals import repeated_assembly


def assembler_of(form: ufl.BaseForm, **keywords: Any) -> Callable[[], Any]:
    """Firedrake takes only a bare Constant as a factor, and `F - amplitude * source` has none."""
    if not isinstance(form, ufl.Form | ufl.FormSum):
        return repeated_assembly(form, **keywords)
    integrals, sources = split_sources(form)
    loads, integrals = split_loads(integrals)
    if not (sources or loads.integrals()):
        return repeated_assembly(form, **keywords)
    assemble, space = repeated_assembly(integrals, **keywords), form.arguments()[0].function_space()
    on_points = [
        (op.ufl_operands[0], repeated_assembly(own, **keywords)) for op, own in on_their_points(loads).items()
    ]

    def total() -> fd.Cofunction:
        result = assemble() if integrals.integrals() else fd.Cofunction(space.dual())
        spread = [(fd.assemble(fd.interpolate(test, load())), 1) for test, load in on_points]
        for source, factor in *sources, *spread:
            for part, added in zip(result.dat, source.dat, strict=True):
                part.data[...] += numbers_of(ufl.as_ufl(factor)) * added.data_ro
        return result

    return total
