"""A reconciler's warnings carry their facts, so that no program has to read their text."""

import numpy as np
import pandas as pd
import pytest

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, FallbackWarning, UnreliableWarning

TOTAL = rc.CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])


def facts(caught):
    (record,) = caught
    return record.message.kind, record.message.subject, record.message.override


def test_an_array_after_a_frame_in_another_order():
    residuals = pd.DataFrame([[1, 2, 3]], columns=["B", "A", "T"])
    mint = rc.MinTReconciler(TOTAL, "ols").fit(residuals)
    with pytest.warns(AssumptionWarning) as caught:
        mint.transform([12, 4, 5])
    assert facts(caught) == ("read_by_position", None, None)
    assert caught[0].message.argument == "base"


def test_actuals_that_do_not_add_up():
    with pytest.warns(UnreliableWarning) as caught:
        rc.BottomUpReconciler(TOTAL).fit(y=[[4.5, 4, 5]])
    assert facts(caught) == ("incoherent_actuals", ["T"], None)


def test_nodes_that_stay_missing():
    with pytest.warns(UnreliableWarning) as caught:
        rc.BottomUpReconciler(TOTAL).fit().transform([12, np.nan, np.nan])
    assert facts(caught) == ("undetermined", ["A", "B"], None)


def test_a_share_with_no_actuals():
    with pytest.warns(FallbackWarning) as caught:
        rc.TopDownReconciler(TOTAL, "average").fit(y=[[np.nan, 4, np.nan]])
    assert facts(caught) == ("no_actuals", ["B"], "proportions")


def test_a_difference_that_clipping_leaves_negative():
    margin = rc.CrossSectionalHierarchy([[1, -1]], names=["margin", "sales", "costs"])
    with pytest.warns(UnreliableWarning) as caught:
        rc.MinTReconciler(margin, "ols", nonnegative="clip").fit().transform([-1, 4, 5])
    assert facts(caught) == ("still_negative", ["margin"], "nonnegative")


def test_a_gap_that_dwarfs_a_node():
    with pytest.warns(UnreliableWarning) as caught:
        rc.ConvexReconciler(TOTAL, "ols").fit().transform([2e6, 1e6, 1])
    assert facts(caught) == ("poorly_scaled", ["B"], "covariance")
