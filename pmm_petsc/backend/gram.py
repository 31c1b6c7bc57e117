"""Matrices R'R whose products go through R."""

import copy

from petsc4py import PETSc

_KEY = "pmm_product"


def gram(root: PETSc.Mat) -> PETSc.Mat:
    """R'R as an AIJ matrix that remembers R, for a block of Q. Collective.

    Round-off in the entries of R'R adds ε‖R‖²‖x‖² to x'R'Rx, which swamps it if x is mostly in the null space
    of R, as a vector potential is for the curl. Through R that is only ε²‖R‖²‖x‖².
    """
    product, through_root = root.transposeMatMult(root), PETSc.Mat().createNormal(root)
    matrix = product.duplicate(copy=True)
    matrix.compose(_KEY, through_root)
    product.destroy()
    through_root.destroy()
    return matrix


def for_products(mat: PETSc.Mat) -> PETSc.Mat:
    """A new reference to the Mat whose products stand for this one's: itself, unless it is a `gram`."""
    return mat.query(_KEY) or copy.copy(mat)


def is_gram(mat: PETSc.Mat) -> bool:
    product = for_products(mat)
    differs = bool(product != mat)
    product.destroy()
    return differs
