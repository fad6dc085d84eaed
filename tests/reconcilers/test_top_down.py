"""What is particular to `TopDownReconciler`."""

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close
from small_problems import TREE, run

import reconcile as rc
from reconcile import TemporalHierarchy, TopDownReconciler
from reconcile.exceptions import ReconcileWarning

NAN = np.nan
CROSSED = rc.CrossSectionalHierarchy.from_keys({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2]}, "a * b")


def test_forecast_proportions_go_level_by_level():
    assert_close(run(rc.TopDownReconciler(TREE), [24, 1, 3, 1, 2, 1, 1]), [24, 6, 18, 2, 4, 9, 9])
    assert_close(
        run(rc.TopDownReconciler(TREE, chain=[]), [20, 1, 3, 1, 2, 1, 1]), [20, 12, 8, 4, 8, 4, 4]
    )
    assert_close(
        run(rc.MiddleOutReconciler(TREE, 1), [0, 6, 8, 1, 2, 0, 0]), [14, 6, 8, 2, 4, 4, 4]
    )


def test_crossed_levels_go_straight_down_or_along_a_chain():
    base = [16, 1, 3, 9, 9, 1, 1, 1, 1]
    assert_close(run(rc.TopDownReconciler(CROSSED), base)[5:], [4, 4, 4, 4])
    assert_close(run(rc.TopDownReconciler(CROSSED, chain=["a"]), base)[5:], [2, 2, 6, 6])
    assert_close(run(rc.MiddleOutReconciler(CROSSED, "b"), base)[5:], [4.5] * 4)
    with pytest.raises(ValueError, match="'b' does not nest in 'a'"):
        rc.TopDownReconciler(CROSSED, chain=["a", "b"]).fit()


def test_ragged_trees_several_roots_and_means():
    ragged = rc.CrossSectionalHierarchy.from_parents({"A": "T", "B": "T", "A1": "A", "A2": "A"})
    assert_close(run(rc.TopDownReconciler(ragged), [12, 1, 2, 3, 1]), [12, 4, 8, 3, 1])
    assert_close(run(rc.MiddleOutReconciler(ragged, 1), [0, 8, 2, 3, 1]), [10, 8, 2, 6, 2])
    assert_close(
        run(rc.TopDownReconciler(rc.TemporalHierarchy(4, [2])), [4, 9, 1, 1, 1, 2]),
        [4, 9, 2, 2, 3, 6],
    )
    mean = rc.TemporalHierarchy(2, aggregation="mean")
    assert_close(run(rc.TopDownReconciler(mean), [[4, 1, 3], [4, 0, 0]]), [[4, 2, 6], [4, 4, 4]])


@pytest.mark.parametrize(("rule", "share"), [("average", 0.375), ("of_averages", 0.3)])
def test_historical_proportions_skip_zero_totals(rule, share):
    actuals = [[2, 1, 1], [0, 0, 0], [8, 2, 6]]
    fitted = rc.TopDownReconciler(TOTAL, rule).fit(y=actuals)
    assert_close(fitted.transform([1, NAN, NAN]), [1, share, 1 - share])
    assert_close(fitted.weight_matrix(), [[share, 0, 0], [1 - share, 0, 0]])
    assert_close(
        rc.TopDownReconciler(TOTAL, rule).fit(y=[[0, 0, 0]]).transform([2, 0, 9]), [2, 1, 1]
    )


def test_given_weights_by_row_and_by_label():
    base, expected = [[12, 0, 0], [10, 0, 0]], [[12, 3, 9], [10, 5, 5]]
    assert_close(run(rc.TopDownReconciler(TOTAL, [[1, 3], [1, 1]]), base), expected)
    by_label = pd.DataFrame({"B": [3, 1], "A": [1, 1]})
    assert_close(run(rc.TopDownReconciler(TOTAL), base, proportions=by_label), expected)
    assert_close(run(rc.TopDownReconciler(TOTAL, {"B": 3, "A": 1}), base[0]), expected[0])
    with pytest.raises(ValueError, match="proportions has 2 rows"):
        run(rc.TopDownReconciler(TOTAL, by_label), base * 2)


def test_top_down_keeps_what_it_knows_of_a_part_cycle():
    with pytest.warns(ReconcileWarning, match="stay NaN"):
        result = run(rc.TopDownReconciler(rc.TemporalHierarchy(4)), [12, 1, 2, 1, 1, NAN, NAN])
    assert_close(result, [12, 4, 8, 2, 2, NAN, NAN])


def test_top_down_needs_a_tree():
    with pytest.raises(ValueError, match="built from constraints"):
        rc.TopDownReconciler(rc.CrossSectionalHierarchy.from_constraints([[1, -1, -1]])).fit()


def test_top_down_finds_the_top_in_any_order_of_rows():
    last = rc.CrossSectionalHierarchy([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]])
    assert_close(run(rc.TopDownReconciler(last), [1, 3, 24, 1, 2, 1, 1]), [6, 18, 24, 2, 4, 9, 9])


def test_top_down():
    assert_close(TopDownReconciler(TOTAL).fit().transform([12, 0, 0]), [12, 6, 6])
    assert_close(TopDownReconciler(TOTAL, [1, 3]).fit().transform([12, NAN, NAN]), [12, 3, 9])
    halves = TopDownReconciler(TemporalHierarchy(2)).fit().transform([[12, 1, 2], [20, 1, 3]])
    assert_close(halves, [[12, 4, 8], [20, 5, 15]])


@pytest.mark.parametrize(
    ("base", "expected"), [([10, 5, -6], [10, -50, 60]), ([10, 0.3, -0.29], [10, 300, -290])]
)
def test_shares_of_mixed_sign_warn(base, expected):
    with pytest.warns(ReconcileWarning, match="parts of 'T' have mixed signs"):
        assert_close(rc.TopDownReconciler(TOTAL).fit().transform(base), expected)
    assert rc.TopDownReconciler(TOTAL).fit().transform([10, 9, -0.1])[0] == pytest.approx(10)


@pytest.mark.parametrize("proportions", ["average", "of_averages"])
def test_shares_from_actuals_with_gaps(proportions):
    nan = np.nan
    for first in ([20, 10, nan], [nan, 10, nan]):
        actuals = [first] * 3 + [[20, 10, 10]]
        fitted = rc.TopDownReconciler(TOTAL, proportions).fit(y=actuals)
        assert_close(fitted.proportions_, [0.5, 0.5])
    three = rc.CrossSectionalHierarchy([[1, 1, 1]])
    actuals = [[100, 50, nan, nan]] * 3 + [[20, 10, 6, 4]]
    assert_close(
        rc.TopDownReconciler(three, proportions).fit(y=actuals).proportions_, [0.5, 0.3, 0.2]
    )
