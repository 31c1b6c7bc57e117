"""Bad input raises, on every rank, a ValueError that names the argument."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.parallel import mat_from_csr, vec_from
from pmm_petsc.problem.problem import Problem
from pmm_petsc.problem.terms import Absolute, Maximum

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
EYE, ROW = np.eye(3), np.ones((1, 3))
NAN, INF = [0, 0, np.nan], [0, 0, np.inf]
PDE = dict(A=ROW, b=0, weights=1, states=[True, False, False])

BAD_ARGUMENTS = [
    (dict(c=NAN), "c must be finite, but entry 2 is NaN"),
    (dict(c=INF), "c must be finite"),
    (dict(c=[1, None, 2]), "c must be finite"),
    (dict(c=None), "c must be a vector"),
    (dict(c=[]), "c must be a vector"),
    (dict(c=1.0), "c must be a vector"),
    (dict(c=EYE), "c must be a vector, but has shape (3, 3)"),
    (dict(c=sparse.eye_array(3)), "c must be a vector, but has shape (3, 3)"),
    (dict(c=[1, [2, 3]]), "c must be an array of real numbers"),
    (dict(c=["1", "2"]), "c must hold real numbers, not text"),
    (dict(c=np.array([1, "2"], dtype=object)), "c must hold real numbers"),
    (dict(c=np.array([1, np.complex64(1j)], dtype=object)), "c must hold real numbers"),
    (dict(c=[1j, 2]), "c must hold real numbers, not complex"),
    (dict(c=np.ma.masked_invalid(NAN)), "c has masked entries"),
    (dict(constant=np.nan), "constant must be finite"),
    (dict(constant=[1, 2]), "constant must be a number"),
    (dict(Q=np.diag(NAN)), "Q must be finite"),
    (dict(Q=np.ones((3, 2))), "Q has 2 columns, but c calls for 3"),
    (dict(Q=1.0), "Q must be a matrix"),
    (dict(Q=sparse.csr_array(1j * EYE)), "Q must hold real numbers"),
    (dict(A=sparse.csc_array([INF]), b=0), "A must be finite"),
    (dict(A=sparse.csr_array(([1.0], [7], [0, 1]), shape=(1, 3)), b=0), "A is not a valid sparse matrix"),
    (dict(A=[1, 1, 1], b=0), "A must be a matrix"),
    (dict(A=ROW), "A is given without b"),
    (dict(b=[1]), "b is given without A"),
    (dict(b_upper=1), "b_upper is given without A"),
    (dict(A=EYE, b=[1]), "b has 1 entries, but A calls for 3"),
    (dict(A=EYE, b=INF), "b must be finite"),
    (dict(A=EYE, b=-1e20), "b must be finite"),
    (dict(A=EYE, b=0, b_lower=0), "either b, or b_lower"),
    (dict(A=EYE, b_lower=[0, 0, 2], b_upper=1), "b_lower exceeds b_upper at entry 2"),
    (dict(A=EYE, b_upper=NAN), "b_upper must be finite or +inf"),
    (dict(C=EYE, d=INF), "d must be finite"),
    (dict(d=[1]), "d is given without C"),
    (dict(l1=[0, 0, -1]), "l1 must be non-negative, but entry 2 is -1"),
    (dict(l1=np.inf), "l1 must be finite"),
    (dict(lower=1, upper=0), "lower exceeds upper"),
    (dict(lower=INF), "lower must be finite or -inf"),
    (dict(upper=-1e20), "upper must be finite or +inf"),
    (dict(weights=[1, 1, 0]), "weights must be positive"),
    (dict(terms=[(EYE, 0)]), "terms[0] must be an Absolute or a Maximum"),
    (dict(terms=[Absolute(None)]), "terms[0].C must be a matrix"),
    (dict(terms=[Absolute(EYE), Absolute(EYE, NAN)]), "terms[1].d must be finite"),
    (dict(terms=[Maximum(EYE, 0, ROW, 0)]), "terms[0].C2 has 1 rows"),
    (PDE | dict(weights=None), "states needs weights"),
    (PDE | dict(b=None, b_lower=0), "are equalities"),
    (PDE | dict(states=[True, True, False]), "states must match the rows of A"),
    (PDE | dict(states=[0]), "states must be a PETSc IS or a boolean mask"),
    (dict(comm="world"), "comm must be"),
]


def assert_rejected(message, **data):
    with pytest.raises(ValueError, match=re.escape(message)):
        Problem(**{"c": np.ones(3)} | data)


@pytest.mark.parallel([1, 2, 3])
def test_bad_arrays():
    for data, message in BAD_ARGUMENTS:
        assert_rejected(message, **data)


@pytest.mark.skipif(np.dtype(PETSc.IntType).itemsize > 4, reason="no array outgrows 64-bit indices")
@pytest.mark.parallel([1, 2])
def test_sizes_past_the_index_type():
    assert_rejected("c is too large", c=np.broadcast_to(0.0, 2**31))
    assert_rejected("C is too large", C=sparse.coo_array((2**31, 3)))
    assert_rejected("C is too large", C=np.broadcast_to(1.0, (2**30, 3)))


@pytest.mark.parallel([1, 2, 3])
def test_bad_petsc_objects():
    ones = vec_from(np.ones(1), WORLD)
    row = sparse.csr_array(np.full((1, WORLD.size), np.nan if IS_LAST else 1.0))
    with_nan = mat_from_csr(row, 1, WORLD)
    unassembled = PETSc.Mat().createAIJ((3, 3), comm=WORLD)
    unassembled.assemble()
    if IS_LAST:
        unassembled.setValue(2, 2, 1.0)
    matrix_free = PETSc.Mat().createPython((3, 3), comm=WORLD)
    twice = PETSc.IS().createGeneral([2, 2] if IS_LAST else [], comm=WORLD)
    foreign = PETSc.IS().createGeneral([3] if IS_LAST else [], comm=WORLD)

    assert_rejected("l1 must be non-negative", c=ones, l1=vec_from(np.array([-1.0 * IS_LAST]), WORLD))
    assert_rejected("C must be finite", c=ones, C=with_nan)
    assert_rejected("Q is not assembled", Q=unassembled)
    assert_rejected("Q must store its entries", Q=matrix_free)
    assert_rejected("Q must be of type Mat, not Vec", Q=ones)
    assert_rejected("c has been destroyed", c=PETSc.Vec())
    assert_rejected("Q has been destroyed or was never set up", Q=PETSc.Mat().create(WORLD))
    for states in (twice, foreign):
        assert_rejected("states must give on each rank increasing indices", **PDE | dict(states=states))


@pytest.mark.parallel([2, 3])
def test_arguments_that_disagree_across_ranks():
    assert_rejected("c must be the same on every rank", c=np.ones(3 + IS_LAST))
    assert_rejected("c must be the same on every rank", c=[np.nan if IS_LAST else 0, 0, 0])
    assert_rejected("C must be the same on every rank", C=sparse.eye_array(3, k=int(IS_LAST)))
    assert_rejected("l1 must be the same on every rank", l1=1 if IS_LAST else None)
    assert_rejected("must be the same on every rank", terms=[Absolute(EYE)] * IS_LAST)
    assert_rejected("c must hold real numbers", c=["a" if IS_LAST else 1])

    first, last = (vec_from(np.ones(3 * owner), WORLD) for owner in (WORLD.rank == 0, IS_LAST))
    assert_rejected("the layout of l1 differs from that of c", c=first, l1=last)
    alone = vec_from(np.ones(3), MPI.COMM_SELF)
    assert_rejected("l1 is on another communicator", c=first, l1=alone)
    assert_rejected("l1 is on another communicator", c=alone, l1=first)
    assert_rejected("c is on another communicator", c=alone, comm=WORLD)


@pytest.mark.parallel([2, 3])
def test_round_off_may_differ_across_ranks():
    assert Problem([1.0], constant=0.1 + 1e-16 * WORLD.rank).standard_form.constant == 0.1
