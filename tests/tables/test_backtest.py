"""Backtests, scores and searches on long tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close
from shop_tables import WLS, cutoffs, shops, walks
from sklearn.model_selection import GridSearchCV

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import DateSplit, evaluate

KINDS = [pd.DataFrame, pl.from_pandas]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_cutoff", [False, True])
def test_backtest_does_not_leak(kind, has_cutoff):
    table = cutoffs(walks(61), 4).drop(columns=[] if has_cutoff else "cutoff")
    fitted = shops({"wls": WLS})
    result = fitted.backtest(kind(table))
    result = result if kind is pd.DataFrame else result.to_pandas()
    first, last = (4, 56) if has_cutoff else (10, 50)
    assert result["day"].tolist() == table["day"][table["day"] > first].tolist()
    expected = fitted.fit(table[table["day"] <= last]).transform(table[table["day"] > last])
    assert_close(result["model/wls"][result["day"] > last], expected["model/wls"])


def test_evaluate_pools_by_level_and_horizon():
    table = cutoffs(walks(41), 2).assign(other=lambda t: 2 * t["model"] - t["y"], price=3)
    scores = evaluate(
        table, structure="shop", time="day", metrics=["rmse", "mae"], by=["level", "horizon"]
    )
    errors = (table["model"] - table["y"])[table["shop"].notna() & (table["day"] % 2 == 0)]
    assert scores.iloc[-2].tolist() == pytest.approx(
        ["shop", 2, "rmse", *np.sqrt(np.mean(errors**2)) * np.array([1, 2])]
    )
    relative = evaluate(pl.from_pandas(table), structure="shop", time="day", base="other")
    assert relative.to_dict("list") == {
        "level": ["total", "shop"],
        "metric": ["rmse"] * 2,
        "other": [1, 1],
        "model": pytest.approx([0.5] * 2),
    }


def test_searches_outside_and_inside():
    table = cutoffs(walks(61), 2)
    search = GridSearchCV(
        shops(), {"reconciler__covariance": ["ols", "wls"]}, cv=DateSplit(3, time="day")
    )
    scores = [
        search.fit(own).cv_results_["mean_test_score"] for own in (table, table.sort_values("shop"))
    ]
    assert_close(*scores)
    inner = GridSearchCV(
        rc.HorizonWiseReconciler(WLS),
        {"reconciler__covariance": ["ols", "wls"]},
        error_score="raise",
    )
    fitted = shops(inner).fit(table)
    assert np.isfinite(fitted.searches_["model"].cv_results_["mean_test_score"]).all()
    assert list(fitted.reconcilers_["model"].reconcilers_) == [1, 2]


def test_a_search_that_splits_the_sums_apart_says_so():
    table = cutoffs(walks(21), 2)
    with pytest.warns(ReconcileWarning, match="DateSplit"):
        assert shops().fit(table).score(table.assign(model=table["y"] * 2)) == pytest.approx(0)
