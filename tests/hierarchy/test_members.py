"""What every kind of hierarchy offers."""

import copy
import pickle

import numpy as np
import pytest
from oracle import KINDS, TOTAL, assert_close, random_problem


@pytest.mark.parametrize("kind", KINDS)
def test_members_agree_with_each_other(kind):
    hierarchy, _, base = random_problem(kind, 0)
    summing, constraints = hierarchy.summing_matrix.toarray(), hierarchy.constraint_matrix.toarray()
    assert np.abs(constraints @ summing).max() < 1e-12
    assert np.linalg.matrix_rank(constraints) == hierarchy.n_nodes - hierarchy.n_bottom
    assert_close(summing[hierarchy.bottom], np.eye(hierarchy.n_bottom))
    assert_close(
        hierarchy.aggregate(base[:, hierarchy.bottom]), base[:, hierarchy.bottom] @ summing.T
    )
    assert sorted(np.concatenate(list(hierarchy.levels.values()))) == list(range(hierarchy.n_nodes))
    assert hierarchy.node_table()["name"].tolist() == list(hierarchy.names)
    assert pickle.loads(pickle.dumps(hierarchy)) == hierarchy == random_problem(kind, 0)[0] != TOTAL
    assert copy.deepcopy(hierarchy) is hierarchy
    assert len(repr(hierarchy)) < 200
    with pytest.raises(AttributeError, match="immutable"):
        hierarchy.n_nodes = 3
