"""Random block matrices against SciPy."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import block_matrix
from pmm_petsc.backend.matrix import borrowed, stacked, submatrix
from pmm_petsc.backend.parallel import local_csr, mat_from_csr
from pmm_petsc.backend.tiles import tiles_of

COMM = MPI.COMM_WORLD


def distributed(dense, heights, widths):
    """With so many rows and columns on each rank."""
    rows = np.split(dense, np.cumsum(heights)[:-1])[COMM.rank]
    return mat_from_csr(sparse.csr_array(rows), int(widths[COMM.rank]), COMM)


def whole(mat):
    return np.vstack(COMM.allgather(local_csr(mat).toarray()))


def random_blocks(random, is_square):
    """A block matrix, and the same as an array. Blocks repeat and pile up, and ranks may own nothing."""
    shapes = random.integers(0, 4, (2, COMM.size))  # two sizes of block, each split over the ranks
    down = random.integers(2, size=random.integers(1, 5))
    across = down if is_square else random.integers(2, size=random.integers(1, 5))
    stored, blocks = {}, []
    grid = [[np.zeros((shapes[a].sum(), shapes[b].sum())) for b in across] for a in down]
    for _ in range(random.integers(0, 14)):
        i, j = random.integers(down.size), random.integers(across.size)
        if (key := (down[i], across[j], random.integers(3))) not in stored:
            dense = random.normal(size=grid[i][j].shape) * (random.random(grid[i][j].shape) < 0.5)
            stored[key] = dense, distributed(dense, shapes[down[i]], shapes[across[j]])
        factor = random.choice([1.0, -1.0, 0.0, random.normal()])
        blocks.append((i, j, stored[key][1]) if factor == 1 else (i, j, stored[key][1], factor))
        grid[i][j] += factor * stored[key][0]
    mat = block_matrix(blocks, shapes[down, COMM.rank], shapes[across, COMM.rank], COMM)
    for dense, block in stored.values():
        assert np.array_equal(whole(block), dense)
        block.destroy()  # the block matrix has its own references
    owners = [np.repeat(np.tile(range(COMM.size), k.size), shapes[k].ravel()) for k in (down, across)]
    return mat, np.block(grid)[np.ix_(*(np.argsort(owner, kind="stable") for owner in owners))]


@pytest.mark.parallel([1, 3])
def test_random_block_matrices():
    for seed in range(30):
        random = np.random.default_rng(seed)
        mat, dense = random_blocks(random, is_square=seed % 2)
        rows, columns = slice(*mat.getOwnershipRange()), slice(*mat.getOwnershipRangeColumn())
        left, right = (random.normal(size=size) for size in dense.shape)
        assert whole(mat) == pytest.approx(dense), seed
        with borrowed(mat) as block:
            assert block.times(right[columns]) == pytest.approx((dense @ right)[rows]), seed
            assert block.transpose_times(left[rows]) == pytest.approx((left @ dense)[columns]), seed
            if seed % 2:
                assert block.diagonal() == pytest.approx(dense.diagonal()[rows]), seed
        x, y = mat.createVecs()
        x.array[:], y.array[:] = right[columns], left[rows]
        mat.multAdd(x, y, y)
        assert y.array_r == pytest.approx((left + dense @ right)[rows]), seed
        made = {
            "sizes": (tiles_of(mat).mapped(np.abs), abs(dense)),
            "part": (submatrix(mat, left[rows] > -1, right[columns] > -1), dense[left > -1][:, right > -1]),
        }
        for name, (found, wanted) in made.items():
            assert whole(found) == pytest.approx(wanted), (seed, name)
            found.destroy()
        twice = stacked(mat, mat)
        assert local_csr(twice).toarray() == pytest.approx(np.vstack([dense[rows]] * 2)), seed
        for part in twice, x, y, mat:
            part.destroy()


@pytest.mark.parallel([1, 3])
def test_bad_blocks_are_refused_on_every_rank():
    sizes, is_last = [2] * COMM.size, COMM.rank == COMM.size - 1
    mat, dense = distributed(np.eye(2 * COMM.size), sizes, sizes), PETSc.Mat().createDense(2, comm=COMM)
    for cause, block, rows in [
        ("outside", (1, 0, mat), [2]),
        ("outside", (0, -1, mat), [2]),
        ("whole numbers", (0.5, 0, mat), [2]),
        ("assembled AIJ", (0, 0, np.eye(2)), [2]),
        ("assembled AIJ", (0, 0, dense), [2]),
        ("assembled AIJ", (0, 0, PETSc.Mat()), [2]),
        ("local size", (0, 0, mat), [2 + is_last]),
        ("finite", (0, 0, mat, np.nan if is_last else 1.0), [2]),
        ("finite", (0, 0, mat, "twice"), [2]),
        (r"\(row, column, Mat", (0, mat), [2]),
        (r"\(row, column, Mat", mat, [2]),
        ("sizes", (0, 0, mat), [2, -1]),
        ("sizes", (0, 0, mat), 2),
        *[("same on every rank", (0, 0, mat, 1.0 + is_last), [2])] * (COMM.size > 1),
        *[("same on every rank", (0, 0, mat), [2] * (1 + is_last))] * (COMM.size > 1),
    ]:
        with pytest.raises(ValueError, match=cause):
            block_matrix([block], rows, [2], COMM)
    for part in mat, dense:
        part.destroy()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("columns", [19, 6, 1])
@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_that_stands_in_many_places(seed, columns):
    """Its products are made in batches, or once for a column, and follow a change of its values."""
    random, count = np.random.default_rng(seed), 19
    heights, widths = random.integers(0, 4, (2, COMM.size))
    dense = random.normal(size=(heights.sum(), widths.sum()))
    factors, block = random.normal(size=count), distributed(dense, heights, widths)
    order = 5 * np.arange(count) % columns
    blocks = [(k, order[k], block, factor) for k, factor in enumerate(factors)]
    mat = block_matrix(blocks, [heights[COMM.rank]] * count, [widths[COMM.rank]] * count, COMM)
    x, y = random.normal(size=(count, widths.sum())), random.normal(size=(count, heights.sum()))

    def own(array, sizes):
        return np.split(array, np.cumsum(sizes)[:-1], axis=1)[COMM.rank].flatten()

    with borrowed(mat) as product:
        for size in 1.0, -2.0:
            block.scale(size)
            expected = size * factors[:, None] * (x[order] @ dense.T)
            assert product.times(own(x, widths)) == pytest.approx(own(expected, heights))
            expected = np.eye(count)[:, order] @ (size * factors[:, None] * (y @ dense))
            assert product.transpose_times(own(y, heights)) == pytest.approx(own(expected, widths))
    for part in mat, block:
        part.destroy()
