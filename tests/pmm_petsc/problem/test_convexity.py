import numpy as np
import pytest
from mpi4py import MPI
from scipy import io, sparse

from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.problem.convexity import NotConvexError
from pmm_petsc.problem.problem import Problem

everywhere = pytest.mark.parallel([1, 2, 3])


def accept(Q, with_states=False):
    size = Q.shape[0]
    states = dict(A=sparse.eye_array(1, size), b=0, weights=1, states=np.arange(size) == 0)
    return Problem(0.0, Q=Q, **states if with_states else {})


def tridiagonal(size, diagonal=2.0):
    return sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def in_other_units(Q):
    units = sparse.diags_array(10 ** np.random.default_rng(0).uniform(-2, 2, Q.shape[0]))
    return 1e-9 * units @ Q @ units


@everywhere
@pytest.mark.parametrize("seed", range(6))
def test_the_verdict_follows_the_lowest_eigenvalue(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 30)
    root = rng.normal(size=(rng.integers(1, size), size))
    root /= np.linalg.norm(root, axis=0)
    accept(in_other_units(root.T @ root))
    with pytest.raises(NotConvexError):
        accept(in_other_units(root.T @ root - 1e-3 * np.eye(size)))


@everywhere
@pytest.mark.parametrize("with_states", [False, True])
def test_slight_curvature_in_a_sparse_matrix_is_settled(with_states):
    laplacian = tridiagonal(1000)
    for Q in (laplacian, laplacian @ laplacian):
        accept(in_other_units(Q), with_states)
        with pytest.raises(NotConvexError, match="negative eigenvalue"):
            accept(in_other_units(Q - 2e-3 * sparse.eye_array(1000)), with_states)


@everywhere
def test_one_bad_entry_in_a_matrix_too_large_to_factorise():
    size = 40_000
    Q = sparse.block_diag([tridiagonal(size - 1, 4.0), [[0.0]]], format="csr")
    accept(in_other_units(Q), with_states=True)

    def entry(row, column, value):
        return sparse.coo_array(([value], ([row], [column])), shape=Q.shape)

    faults = {
        "diagonal entry 7 is negative": entry(7, 7, -4.1),
        f"row {size - 1} is zero on the diagonal": entry(size - 1, 5, 0.1) + entry(5, size - 1, 0.1),
        "negative eigenvalue": entry(30_000, 5, 6.0) + entry(5, 30_000, 6.0),
        "not symmetric": entry(30_000, 5, 0.01),
    }
    for message, fault in faults.items():
        with pytest.raises(ValueError, match=message):
            accept(in_other_units(Q + fault), with_states=True)


def test_a_matrix_with_too_much_fill_is_still_examined():
    size = 12_000
    root = sparse.random_array((size, size), density=3 / size, rng=np.random.default_rng(0))
    Q = (root.T @ root).tocsr()
    accept(Q)
    with pytest.raises(NotConvexError):
        accept(Q - 0.02 * sparse.diags_array(Q.diagonal()))


@everywhere
def test_one_triangle_is_not_symmetric():
    for Q in (sparse.triu(tridiagonal(5)), sparse.tril(tridiagonal(5)), np.array([[0, 1e-12], [0, 0]])):
        with pytest.raises(ValueError, match="Q is not symmetric") as caught:
            accept(in_other_units(Q))
        assert not isinstance(caught.value, NotConvexError)


@everywhere
def test_small_matrices_that_are_not_convex():
    for Q in ([[-1e-30]], [[0, 1], [1, 0]], [[1, 0], [0, -1e-9]], [[0, 1e-5], [1e-5, 1]]):
        with pytest.raises(NotConvexError):
            accept(np.array(Q))


@everywhere
def test_round_off_is_accepted_and_made_symmetric():
    rng = np.random.default_rng(0)
    samples = (5 + rng.normal(size=(20, 300))).astype(np.float32)
    gram = (samples.T * rng.random(20, dtype=np.float32)) @ samples
    noise = np.array([[1, 1e-17, 0], [0, -1e-17, 2e-17], [0, 1e-17, 1e-33]])
    assert not np.array_equal(gram, gram.T)
    for Q in (gram, noise, np.zeros((2, 2))):
        held = np.vstack(MPI.COMM_WORLD.allgather(local_csr(accept(Q).standard_form.Q).toarray()))
        assert np.array_equal(held, (Q.astype(float) + Q.T) / 2)


@pytest.mark.parametrize("name", ["VALUES", "CVXQP1_M", "DUAL1", "Q25FV47"])
def test_maros_meszaros_matrices_are_kept_as_they_are(data_dir, name):
    Q = io.loadmat(data_dir / "maros_meszaros" / "mat" / f"{name}.mat")["P"]
    assert (local_csr(accept(Q).standard_form.Q) != sparse.csr_array(Q)).nnz == 0
