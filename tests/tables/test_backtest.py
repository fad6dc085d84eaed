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


def test_forecasts_that_add_up_already_score_zero():
    table = cutoffs(walks(21), 2)
    assert shops().fit(table).score(table.assign(model=table["y"] * 2)) == pytest.approx(0)


def overlapping_windows(origins):
    rows = [(shop, cut, cut + step) for shop in "AB" for cut in origins for step in range(1, 7)]
    return pd.DataFrame(rows, columns=["shop", "cutoff", "ds"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_split_learns_only_from_what_was_known_at_each_origin(kind):
    table = overlapping_windows(range(0, 16, 2))
    folds = list(DateSplit(3).split(kind(table)))
    assert [sorted(set(table["cutoff"][test])) for _, test in folds] == [[4, 6], [8, 10], [12, 14]]
    for past, test in folds:
        assert past.tolist() == table.index[table["ds"] <= table["cutoff"][test].min()].tolist()
    by_dates = DateSplit(3, origin=None).split(kind(table))
    assert [table["ds"][test].min() for _, test in by_dates] == [6, 11, 16]


def test_a_split_with_too_few_origins_says_that_it_looks_ahead():
    with pytest.warns(ReconcileWarning, match="too few origins for 3 splits"):
        assert len(list(DateSplit(3).split(overlapping_windows([0, 2])))) == 3


def test_a_base_with_nothing_to_compare_scores_one():
    scores = evaluate(cutoffs(walks(21), 2), structure="shop", time="day", base="model")
    assert scores["model"].tolist() == [1, 1]
