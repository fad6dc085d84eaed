"""The forms that limits take, the heuristics for them, and limits that conflict."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem

import reconcile as rc
from reconcile import CrossSectionalHierarchy, MinTReconciler
from reconcile.exceptions import InfeasibleError, ReconcileWarning


def test_kann_adds_the_projected_shortfall_until_none_is_left():
    hierarchy, errors, base = random_problem("tree", 0, 30, 0.5)
    matrix = oracle.mint_matrix("wls", errors, hierarchy)
    expected = base @ matrix.T
    for _ in range(2000):
        expected += np.maximum(-expected, 0) @ matrix.T
    result = MinTReconciler(hierarchy, "wls", nonnegative="KAnn").fit(errors).transform(base)
    assert result.min() == 0
    assert_close(result, expected, 1e-8)


def test_a_heuristic_does_not_break_the_other_limits():
    fitted = MinTReconciler(TOTAL, "ols", nonnegative="clip", immutable="T").fit()
    assert_close(fitted.transform([4, 9, 1]), [4, 4, 0])


@pytest.mark.parametrize(
    "upper",
    [
        [np.inf, None, 5],
        {"B": 5},
        pd.Series({"B": 5, "T": 100}),
        pd.DataFrame({"B": [5], "A": [np.inf], "T": [np.nan]}),
    ],
)
def test_forms_of_bounds(upper):
    fitted = MinTReconciler(TOTAL, "ols", bounds=(None, upper)).fit()
    assert_close(fitted.transform([12, 4, 5]), [10.5, 5.5, 5])


def test_bounds_by_level_and_by_row_hold_together():
    fitted = MinTReconciler(TOTAL, "ols", bounds=(0, {"bottom": 5.5})).fit()
    result = fitted.transform([[12, 4, 5]] * 2, bounds=(None, {"T": [9, 100]}))
    assert_close(result, [[9, 4, 5], [10.75, 5.25, 5.5]])


@pytest.mark.parametrize(
    ("settings", "base", "named"),
    [
        ({"immutable": ["T", "A", "B"]}, [12, 4, 5], "'T', 'A', 'B'"),
        ({"immutable": "A", "nonnegative": True}, [12, -4, 5], "of 'A' conflict"),
        ({"immutable": ["T", "A"], "nonnegative": True}, [3, 4, 5], "'T', 'A', 'B'"),
        ({"immutable": "T", "bounds": (None, {"bottom": 5})}, [10.00001, 4, 5], "'T', 'A', 'B'"),
    ],
)
def test_a_conflict_names_its_row_and_nodes(settings, base, named):
    with pytest.raises(InfeasibleError, match=f"Row 1 .*{named}"):
        MinTReconciler(TOTAL, "ols", **settings).fit().transform([[9, 4, 5], base])


def test_a_conflict_names_only_the_nodes_in_it():
    tree = CrossSectionalHierarchy.from_parents(dict(zip("ABabcd", "TTAABB", strict=True)))
    fitted = MinTReconciler(tree, "ols", immutable=["A", "B", "c", "d"]).fit()
    with pytest.raises(InfeasibleError, match="of 'B', 'c', 'd' conflict"):
        fitted.transform([9, 4, 5, 1, 1, 1, 1])


def test_immutable_nodes_that_agree_may_repeat_each_other():
    fitted = MinTReconciler(TOTAL, "ols", immutable=["T", "A", "B"]).fit()
    assert fitted.transform([0.3, 0.1, 0.2]).tolist() == [0.3, 0.1, 0.2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": 0}, "pair"),
        ({"bounds": (5, 1)}, "lower bound is above"),
        ({"bounds": ([0, 0], None)}, "each of the 3 nodes"),
        ({"bounds": (np.zeros((2, 3)), None)}, "go to transform"),
        ({"bounds": ({"Z": 0}, None)}, "neither a node nor a level"),
        ({"bounds": (np.inf, None)}, "nothing can meet"),
        ({"immutable": [7]}, "position 7"),
        ({"nonnegative": "yes"}, "nonnegative must be one of"),
    ],
)
def test_bad_limits(settings, message):
    with pytest.raises(ValueError, match=message):
        MinTReconciler(TOTAL, "ols", **settings).fit()


@pytest.mark.parametrize("kind", [rc.MinTReconciler, rc.LevelConditionalReconciler])
def test_clipping_says_what_it_leaves_negative(kind):
    profit = rc.CrossSectionalHierarchy([[1, -1]], names=["profit", "revenue", "cost"])
    with pytest.warns(ReconcileWarning, match="'profit' stay negative.*nonnegative=True"):
        kind(profit, "ols", nonnegative="clip").fit().transform([-20, 80, 100])
