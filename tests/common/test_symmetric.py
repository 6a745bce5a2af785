from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sysid.common import symmetric


@given(seed=st.integers(0, 999), size=st.integers(2, 12), order=st.sampled_from("CF"))
def test_working_in_place_gives_what_copies_give(seed, size, order):
    rng = np.random.default_rng(seed)
    rows, total = rng.standard_normal((3, size, size)), np.zeros((size, size))
    among, diagonal = np.append(True, rng.random(size - 1) < 0.7), rng.random(size)
    index, right = rng.permutation(size)[: rng.integers(1, size + 1)], rng.random(among.sum())
    with mock.patch.multiple(symmetric, _COPIED=0, _STRIP=3):
        symmetric.add_gram_on_all_cores(total, iter(rows))
        np.testing.assert_allclose(total, np.sum(rows.mT @ rows, axis=0), atol=1e-12)
        matrix = np.array(total, order=order)
        solution = symmetric.solve(matrix, diagonal, among, right)
        with pytest.raises(np.linalg.LinAlgError):
            symmetric.solve(matrix, diagonal - 1e3, among, right)
        np.testing.assert_array_equal(matrix, total)
        np.testing.assert_array_equal(symmetric.taken(matrix, index), total[np.ix_(index, index)])
    np.testing.assert_allclose((total + np.diag(diagonal))[np.ix_(among, among)] @ solution, right)
