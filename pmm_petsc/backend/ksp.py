"""A KSP for one block, acting on NumPy arrays in place, and its options."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.parallel import apply_in_place
from pmm_petsc.backend.requirements import check_packages


class Breakdown(Exception):
    """A preconditioner cannot be built for this system. Raised on every rank."""


class OutOfMemory(Breakdown):
    """A factor does not fit the machine."""


def inner_options(defaults: Mapping[str, Any], prefix: str) -> OptionsManager:
    """The options of one of PETSc's solvers: the user's below the prefix, and else the defaults."""
    options = OptionsManager(dict(defaults), prefix)
    # With -options_left, petsctools warns of what is unused in this private set. Defaults are no mistake.
    if isinstance(watched := getattr(options, "to_delete", None), set):
        options.to_delete = set(watched)
        watched.clear()
    return options


class BlockSolver:
    """A KSP for one block. Options below the prefix take priority over the defaults."""

    def __init__(self, block: Block, prefix: str, defaults: Mapping[str, Any]) -> None:
        self.block = block
        self._create(prefix, defaults)

    def _create(self, prefix: str, defaults: Mapping[str, Any]) -> None:
        self.options = inner_options({"ksp_type": "preonly", **defaults}, prefix)
        check_packages(self.options.parameters, prefix)
        self.ksp = PETSc.KSP().create(self.block.mat.comm)
        self.ksp.setOperators(self.block.mat)
        self.ksp.setOptionsPrefix(self.options.options_prefix)
        self._shape(self.ksp.getPC())
        self.options.set_from_options(self.ksp)
        own = {name: value for name, value in self.options.parameters.items() if name.startswith("ksp_")}
        # Even preonly makes a reduction, to learn whether the preconditioner has failed anywhere.
        self._is_bare = own == {"ksp_type": "preonly"} and self.ksp.getType() == "preonly"
        self._pc = self.ksp.getPC()

    def _shape(self, pc: PETSc.PC) -> None:
        """Give the preconditioner what options cannot, before it reads them."""

    def set_up(self) -> None:
        """Follow the block's present values."""
        with self.options.inserted_options():
            self.ksp.setOperators(self.block.mat)
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()

    def solve(self, b: np.ndarray, out: np.ndarray | None = None, *, transpose: bool = False) -> np.ndarray:
        out = np.empty_like(b) if out is None else out
        if self._is_bare:
            action = self._pc.applyTranspose if transpose else self._pc.apply
        else:
            action = self.ksp.solveTranspose if transpose else self.ksp.solve
        return apply_in_place(action, self.block.row_vec, b, self.block.column_vec, out)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.ksp.view(viewer)

    def _free_ksp(self) -> None:
        self._pc.destroy()
        self.ksp.destroy()

    def destroy(self) -> None:
        self._free_ksp()
        self.block.destroy()
