"""`csstr` and `testr`: the counts of leaves on one side of a hierarchy."""

import numpy as np
import pytest
from oracle import TOTAL

import reconcile as rc
from reconcile.covariance import StructuralCovariance, make_covariance

HALVES = rc.TemporalHierarchy(2)
BOTH = rc.CrossTemporalHierarchy(rc.CrossSectionalHierarchy([[1, 1, 1]]), HALVES)


@pytest.mark.parametrize(
    ("name", "hierarchy", "expected"),
    [
        ("csstr", BOTH, [3, 3, 3, *[1] * 9]),
        ("testr", BOTH, [2, 1, 1] * 4),
        ("csstr", TOTAL, [2, 1, 1]),
        ("testr", TOTAL, [1, 1, 1]),
        ("csstr", HALVES, [1, 1, 1]),
        ("testr", HALVES, [2, 1, 1]),
    ],
)
def test_counts_one_side(name, hierarchy, expected):
    fitted = make_covariance(name).fit(hierarchy=hierarchy)
    np.testing.assert_array_equal(fitted.covariance_, np.diag(expected))


def test_only_the_side_that_is_counted_needs_leaves():
    equations = rc.CrossSectionalHierarchy.from_constraints([[1, -1, -1]])
    hierarchy = rc.CrossTemporalHierarchy(equations, HALVES)
    variances = make_covariance("testr").fit(hierarchy=hierarchy).operator_.diagonal()
    np.testing.assert_array_equal(variances, [2, 1, 1] * 3)
    with pytest.raises(ValueError, match="'csstr' needs a tree"):
        make_covariance("csstr").fit(hierarchy=hierarchy)


def test_an_unknown_side_is_refused():
    with pytest.raises(ValueError, match="side"):
        StructuralCovariance(side="time").fit(hierarchy=BOTH)
