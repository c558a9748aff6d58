"""These tests check the algebra of each registered compact gauge group, and of SU(5)."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import expm

from lhmc_cli.model.groups import FREE, GROUPS, SU3, SpecialUnitary, dagger

COMPACT = [group for group in GROUPS.values() if group != FREE] + [SpecialUnitary("su5", N=5)]


def random_matrices(group, count=2000):
    """Return matrices of the group, made by projecting Gaussian noise onto it."""
    numbers = np.random.default_rng(1).standard_normal((count, group.packed_size))
    return group.to_matrices(group.unpack(group.project(numbers)))


@pytest.mark.parametrize("group", COMPACT, ids=lambda group: group.name)
def test_projected_noise_is_uniform_in_the_group(group):
    """Projected noise lies in the group, and its mean |tr U|² is that of the Haar measure.

    In that measure |tr U|² has mean 1 and variance at most 1, so the test raises a false alarm for
    one seed in 10⁴.
    """
    U = random_matrices(group)
    np.testing.assert_allclose(U @ dagger(U), np.broadcast_to(np.eye(group.N), U.shape), atol=1e-12)
    if group.N > 1:
        np.testing.assert_allclose(np.linalg.det(U), 1, atol=1e-12)
    squared_traces = np.abs(np.trace(U, axis1=1, axis2=2)) ** 2
    assert abs(squared_traces.mean() - 1) < 4.2 / len(U) ** 0.5


@pytest.mark.parametrize("group", COMPACT, ids=lambda group: group.name)
def test_the_exponential_and_the_forms_of_a_link(group):
    """The exponential matches SciPy's, and packing preserves both a link and the identity."""
    U = random_matrices(group, 5)
    X = group.algebra_part(U)
    np.testing.assert_allclose(group.exponential(X), expm(X), atol=1e-12)
    links = group.from_matrices(U)
    np.testing.assert_allclose(group.unpack(group.pack(links)), links, atol=1e-14)
    identity = group.to_matrices(group.unpack(np.array(group.packed_identity)))
    np.testing.assert_array_equal(identity, np.eye(group.N))


@pytest.mark.parametrize("N", range(2, 9))
@pytest.mark.parametrize("leading_shape", [(), (0,), (3, 1500)])
def test_the_last_row_holds_the_conjugate_cofactors(N, leading_shape):
    """The last row agrees with LAPACK's determinants, for no link, one link and many batches."""
    numbers = np.random.default_rng(N).standard_normal((*leading_shape, N - 1, 2 * N))
    rows = numbers.view(complex) / N**0.5
    matrices = SpecialUnitary(f"su{N}", N=N).with_last_row(rows)
    np.testing.assert_array_equal(matrices[..., :-1, :], rows)
    for column in range(N):
        cofactor = (-1) ** (N - 1 + column) * np.linalg.det(np.delete(rows, column, -1))
        np.testing.assert_allclose(matrices[..., -1, column], cofactor.conj(), atol=1e-12)


PRINT_HASHES_OF_PROJECTED_NOISE = """
import hashlib
import numpy as np
from lhmc_cli.model.groups import GROUPS
for name, group in GROUPS.items():
    numbers = np.random.default_rng(1).standard_normal((200, group.packed_size))
    print(name, hashlib.sha256(group.project(numbers).tobytes()).hexdigest())
"""


def test_the_projection_has_the_same_bits_with_the_blas_of_an_older_processor():
    """Sweeps amplify the last bit of a hot start, so it must not depend on OpenBLAS's kernels."""
    command = [sys.executable, "-c", PRINT_HASHES_OF_PROJECTED_NOISE]
    native, older = (
        subprocess.check_output(command, env=os.environ | settings, text=True).splitlines()
        for settings in ({}, {"OPENBLAS_CORETYPE": "Nehalem"})
    )
    assert len(native) >= 9
    assert native == older


def test_every_pair_of_rows_is_a_subgroup():
    assert SU3.subgroups == [(0, 1), (1, 2), (0, 2)]
    assert sorted(COMPACT[-1].subgroups) == [(i, j) for i in range(5) for j in range(i + 1, 5)]
