"""Solves stay exact where values, limits or variances differ greatly in size."""

from fractions import Fraction

import numpy as np
import pytest
from oracle import TOTAL, assert_close
from scipy import sparse
from small_problems import ols

import reconcile as rc
from reconcile.exceptions import InfeasibleError


def exactly(constraints, covariance, base):
    """MinT in rational numbers."""
    C, W, x = (np.vectorize(Fraction)(one) for one in (constraints, covariance, base))
    system = np.column_stack([C @ W @ C.T, C @ x])
    for row in range(len(system)):
        system[row] /= system[row, row]
        for other in set(range(len(system))) - {row}:
            system[other] -= system[other, row] * system[row]
    return (x - W @ C.T @ system[:, -1]).astype(float)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("span", [1e10, 1e14, 1e18])
@pytest.mark.parametrize("name", ["shr", "wls"])
def test_variances_of_very_unequal_size(name, span, seed):
    rng = np.random.default_rng(seed)
    tree = rc.CrossSectionalHierarchy(np.vstack([np.ones(16), np.kron(np.eye(4), np.ones(4))]))
    sizes = rng.permutation(np.geomspace(1, span**0.5, 21))
    errors = (rng.normal(size=(30, 21)) + rng.normal(size=(30, 1))) * sizes
    base = tree.aggregate(np.full(16, 100.0)) + rng.normal(size=21) * sizes
    fitted = rc.MinTReconciler(tree, name).fit(errors)
    W = fitted.covariance_estimator_.covariance_
    expected = exactly(tree.constraint_matrix.toarray(), W, base)
    np.testing.assert_allclose(fitted.transform(base), expected, 1e-6)


def test_limits_beside_values_of_another_scale():
    nested = rc.CrossSectionalHierarchy([[1, 1, 1], [1, 1, 0]])
    fitted = rc.MinTReconciler(nested, [1e16, 1, 1, 1, 1e16], nonnegative=True).fit()
    assert_close(fitted.transform([1e11, 3, np.nan, 5, 1e11])[1:4], [4, 0, 4])
    # A bound that is broken by little, beside a huge node, still moves the others.
    assert_close(fitted.transform([1e11, 3, -3e-3, 3 + 3e-3, 1e11])[1:4], [3.0015, 0, 3.0015], 1e-7)
    for base in ([12, 4, 5], [12e9, 4e9, 5e9]):
        with pytest.raises(InfeasibleError, match="'T', 'A', 'B'"):
            ols(bounds=([0, 6, 6], [10, 1e12, 1e12])).transform(base)


def test_large_whole_numbers_obey_their_limits():
    whole = rc.ConvexReconciler(
        TOTAL,
        "ols",
        loss="absolute",
        integer=True,
        constraints=lambda y: [y[0] <= 1e10, y[1] >= 6e9],
    )
    assert whole.fit().transform([12e9, 4e9, 5e9]).tolist() == [10e9, 6e9, 4e9]


@pytest.mark.parametrize("ratio", [1.5, 1 / 1.5, -3.0])
@pytest.mark.parametrize("chains", [1, 2])
def test_a_long_chain_of_ratios(ratio, chains, route):
    one = np.eye(100, 101) - ratio * np.eye(100, 101, 1)
    equations = sparse.block_diag([one] * chains).toarray()
    base = np.random.default_rng(0).normal(size=equations.shape[1])
    hierarchy = rc.CrossSectionalHierarchy.from_constraints(equations)
    expected = base - np.linalg.pinv(equations) @ equations @ base
    assert_close(rc.MinTReconciler(hierarchy, "ols").fit().transform(base), expected, 1e-8)
