"""How the printer splits a step into passes."""

import numpy as np
import pytest
from scipy.sparse import csgraph

from phaserjax.exports.printer import scheduling


@pytest.mark.parametrize("seed", range(10))
def test_components_are_scipys(seed):
    edges = np.random.default_rng(seed).random((60, 60)) < 0.01 + 0.004 * seed
    needs = {i: np.flatnonzero(row).tolist() for i, row in enumerate(edges)}
    ours = np.array(list(scheduling.components(needs).values()))
    theirs = csgraph.connected_components(edges, connection="strong")[1]
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


def test_a_circle_may_be_longer_than_pythons_stack_is_deep():
    needs = {i: [(i + 1) % 5_000] for i in range(5_000)}
    assert len(set(scheduling.components(needs).values())) == 1
