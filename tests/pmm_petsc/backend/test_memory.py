"""Factors ask for the memory that they need, within the limits of the process."""

import resource

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from pmm_petsc.backend import factor
from pmm_petsc.backend.ksp import OutOfMemory
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.memory import free_bytes
from pmm_petsc.backend.parallel import Layout, mat_from_csr

WORLD = MPI.COMM_WORLD


def laplacian(n):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    rows = Layout.even(n * n, WORLD)
    whole = sparse.csr_array(sparse.kronsum(line, line))
    return Block(mat_from_csr(whole[rows.start : rows.stop], rows.local_size, WORLD))


def assert_factorises(block):
    solver = factor.Factor(block, "memory_test_")
    solver.set_up()
    np.testing.assert_allclose(solver.solve(block.times(np.ones(block.shape[0]))), 1.0)
    solver.destroy()


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/unseen",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_cgroup_limits(tmp_path, line, folder, names):
    group = f"sys/fs/cgroup/{folder}/"
    files = {"proc/self/cgroup": line, group + names[0]: "9000", group + names[1]: "5000"}
    files |= {group + "memory.stat": f"anon 7\n{names[2]} 1000", group + "step/memory.max": "max"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_bytes(MPI.COMM_SELF, tmp_path) == 5000


@pytest.mark.parallel([1, 3])
def test_a_factor_under_ulimit():
    block, before = laplacian(450), resource.getrlimit(resource.RLIMIT_AS)
    with open("/proc/self/statm") as file:
        used = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, before[1]))
    try:
        assert_factorises(block)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parallel([1, 3])
def test_the_cap_rises_as_far_as_memory_is_free(monkeypatch):
    monkeypatch.setattr(factor, "_FIRST_CAP", 1)
    monkeypatch.setattr(factor, "_CAP_PER_ENTRY", 0)
    monkeypatch.setattr(factor, "free_bytes", lambda comm: 5e8)
    assert_factorises(laplacian(150))
    monkeypatch.setattr(factor, "free_bytes", lambda comm: 3e6)
    with pytest.raises(OutOfMemory):
        assert_factorises(laplacian(150))
