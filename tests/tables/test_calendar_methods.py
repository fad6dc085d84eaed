"""Reconcilers, intervals and searches that learn from a history on a calendar."""

import numpy as np
import pandas as pd
import pytest
from calendar_tables import OLS, alone, days, ends_of, history, rows
from oracle import assert_close
from sklearn.model_selection import GridSearchCV

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConformalReconciler,
    CopulaReconciler,
    GaussianReconciler,
)
from reconcile.tables import DateSplit, aggregate, evaluate

# The forecasts here are drawn or chosen without regard to their history.
pytestmark = pytest.mark.filterwarnings("ignore:.*would be usual")


@pytest.fixture(scope="module")
def split():
    table = history(np.random.default_rng(0), "2020-01-06", 1547)
    return table[ends_of(table) <= "2024-01-01"], table[table["ds"] >= "2024-01-01"].reset_index(
        drop=True
    )


def totals_by_grain(result):
    return result[result["unique_id"] == "total"].groupby("grain")["f"].sum().to_numpy()


@pytest.mark.parametrize(
    "reconciler",
    [
        rc.AutoReconciler(nonnegative=True),
        rc.BottomUpReconciler(),
        rc.MinTReconciler(robust=True, rescale=True, immutable="month"),
        rc.AverageReconciler([rc.BottomUpReconciler(), rc.MinTReconciler(covariance="wlsv")]),
    ],
)
def test_other_methods_on_a_calendar(split, reconciler):
    past, base = split
    base = base.assign(lo=base["f"] - np.sqrt(base["y"]), hi=base["f"] + np.sqrt(base["y"]))
    if reconciler.get_params().get("immutable"):
        base.loc[base["grain"] == "month", "f"] = base["y"]
    table = rc.TableReconciler(
        reconciler, structure="a * b", grain="grain", intervals={"f": ("lo", "hi", 0.6)}
    ).fit(past)
    result = table.transform(base)
    assert_close(totals_by_grain(result), [totals_by_grain(result)[0]] * 3)
    is_leaf_day = base[["a", "b"]].notna().all(axis=1) & (base["grain"] == "day")
    if isinstance(reconciler, rc.BottomUpReconciler):
        assert_close(result["f"][is_leaf_day], base["f"][is_leaf_day])
    else:
        assert table.score(base) > 0
    why = table.explain(base, "total", "2024-02-05", grain="Week")
    row = (
        base[base["ds"] == "2024-02-05"].query("unique_id == 'total' and grain == 'week'").index[0]
    )
    assert why["change"].sum() == pytest.approx(result["f"][row] - base["f"][row])
    assert "total at 2024-02-05 (week)" in why["cause"].tolist()


@pytest.mark.filterwarnings("ignore:The past errors reach 1 step")
@pytest.mark.parametrize(
    "wrapper", [GaussianReconciler, BootstrapReconciler, ConformalReconciler, CopulaReconciler]
)
def test_intervals_on_a_calendar(split, wrapper):
    past, base = split
    table = rc.TableReconciler(wrapper(rc.MinTReconciler()), structure="a * b", grain="grain")
    result = table.fit(past).transform(base)
    inside = base["y"].between(result["f-lo-90"], result["f-hi-90"]).groupby(base["grain"]).mean()
    assert inside.min() > 0.85
    assert inside["day"] < 0.98
    assert result["f"].between(result["f-lo-90"], result["f-hi-90"]).all()


def january(month, day):
    return rows(("month", ["2024-01-01"], month), ("day", days("2024-01-01", 31), day))


def january_of(each_day):
    """Return the forecasts of a January that adds up, in the order of `january`."""
    return [31 * each_day] + [each_day] * 31


@pytest.mark.parametrize(
    "wrapper", [GaussianReconciler, BootstrapReconciler, ConformalReconciler, CopulaReconciler]
)
def test_an_interval_wrapper_inside_a_mean_gives_only_its_forecasts(wrapper):
    mean = rc.AverageReconciler([wrapper(OLS), rc.BottomUpReconciler()], weights=[3, 1])
    base = january(month=95, day=1)
    table = rc.TableReconciler(mean, structure=None, grain="grain", target=None)
    result = table.fit_transform(base)
    # OLS shares the gap of 64 among the month and its 31 days, so a day is 3. Bottom-up keeps 1.
    assert_close(result["f"], january_of(0.75 * 3 + 0.25 * 1))
    assert list(result.columns) == list(base.columns)


@pytest.mark.parametrize(
    ("weights", "each_day"), [(None, 2.0), ([1, 3], 1.5), ([10, 30], 1.5), ([2, 0], 3.0)]
)
def test_the_weights_of_a_mean_are_scaled_to_sum_to_one(weights, each_day):
    mean = rc.AverageReconciler([OLS, rc.BottomUpReconciler()], weights)
    assert_close(alone(january(month=95, day=1), mean), january_of(each_day))


@pytest.mark.parametrize(
    "weights", [[1], [1, 1, 1], [[1, 1]], [2, -1], [0, 0], [1, np.nan], [1, np.inf]]
)
def test_bad_weights_of_a_mean_are_refused(weights):
    mean = rc.AverageReconciler([OLS, rc.BottomUpReconciler()], weights)
    with pytest.raises(ValueError, match="weights must be 2 non-negative numbers, not all zero"):
        alone(january(month=95, day=1), mean)


@pytest.mark.parametrize("candidates", [None, ["ols", "wlsv"]])
def test_an_auto_reconciler_inside_a_mean_keeps_its_bounds(candidates):
    auto = rc.AutoReconciler(candidates=candidates, bounds=(None, {"month": 31 * 98}))
    mean = rc.AverageReconciler([auto, rc.BottomUpReconciler()], weights=[3, 1])
    table = rc.TableReconciler(mean, structure=None, grain="grain")
    table.fit(noisy_days_and_months(last="2023-12-31"))
    result = table.transform(january(month=31 * 100, day=100))
    # Whatever it chose treats all days alike, so the cap makes each 98. Bottom-up has no cap.
    assert_close(result["f"], january_of(0.75 * 98 + 0.25 * 100))


def test_what_has_no_meaning_says_so(split):
    for reconciler in (
        rc.MinTReconciler(covariance="acov"),
        rc.TopDownReconciler(),
        rc.IterativeReconciler(),
    ):
        with pytest.raises(ValueError, match="no meaning on a calendar"):
            rc.TableReconciler(reconciler, structure="a * b", grain="grain").fit(split[0])
    with pytest.raises(ValueError, match="Did you mean 'month'"):
        alone(rows(("months", ["2024-01-01"], 1)))


def noisy_days_and_months(last="2024-04-28"):
    dates, rng = pd.date_range("2022-01-01", last), np.random.default_rng(0)
    table = aggregate(
        pd.DataFrame({"ds": dates, "y": rng.normal(100, 5, len(dates))}),
        structure=None,
        grains=["day", "month"],
    )[["ds", "grain", "y"]]
    return table.assign(f=table["y"] + rng.normal(0, np.sqrt(table["y"] / 4)))


@pytest.mark.filterwarnings("ignore:The past errors reach 1 step")
def test_the_interval_of_a_month_that_is_nearly_over():
    table = rc.TableReconciler(
        GaussianReconciler(OLS), structure=None, grain="grain", coverage=0.9, upper="cap"
    ).fit(past := noisy_days_and_months())
    so_far = past.query("grain == 'day' and ds >= '2024-04-01'")["y"].sum()
    base = rows(("month", ["2024-04-01"], so_far + 200), ("day", days("2024-04-29", 2), 100))
    result = table.transform(base.assign(cap=np.nan))
    widths = result["f-hi-90"] - result["f-lo-90"]
    assert widths[0] == pytest.approx(np.sqrt(2) * widths[1], rel=0.3)
    assert table.transform(base.assign(cap=so_far + 201))["f-hi-90"][0] <= so_far + 201 + 1e-6


@pytest.mark.parametrize("nulls", [["A"], ["A", "B"]])
def test_null_actuals_in_a_month_that_has_begun(nulls):
    def of_shops(table):
        own = [table.assign(shop=shop) for shop in "AB"]
        return pd.concat([table.assign(f=2 * table["f"]), *own], ignore_index=True)

    past = of_shops(rows(("day", days("2024-03-20", 22), 1))).assign(y=lambda t: t["f"])
    past.loc[past["shop"].isin(nulls) & (past["ds"] == "2024-04-05"), "y"] = np.nan
    base = of_shops(rows(("month", ["2024-04-01"], 30), ("day", days("2024-04-11", 20), 1)))
    table = rc.TableReconciler(OLS, structure="shop", grain="grain").fit(past)
    if len(nulls) == 1:  # The total shows it.
        assert_close(table.transform(base)["f"], base["f"])
    else:
        with pytest.warns(ReconcileWarning) as caught:
            assert_close(table.transform(base)["f"], base["f"])
        assert any("shop=B' have null actuals" in str(one.message) for one in caught)


def test_the_step_of_each_grain_counts_from_the_cutoff():
    table = rows(("month", days("2024-02-01", 2, "MS"), 30), ("day", days("2024-02-01", 60), 1))
    table = table.assign(y=table["f"] + 1, cutoff=pd.Timestamp("2023-12-31"))
    scores = evaluate(table, structure=None, by=["grain", "horizon"], metrics="rmse")
    assert scores.groupby("grain", observed=True)["horizon"].min().to_dict() == {
        "day": 32,
        "month": 2,
    }


def test_a_split_does_not_learn_from_a_month_that_runs_into_its_test():
    table = noisy_days_and_months()
    for train, test in DateSplit(4).split(table):
        months = table.iloc[train].query("grain == 'month'")["ds"]
        cut = table["ds"].iloc[test].min()
        assert months.max() == cut.replace(day=1) - pd.offsets.MonthBegin()


def test_a_search_inside_a_table_with_grains():
    search = GridSearchCV(rc.MinTReconciler(), {"covariance": ["ols", "wlsv"]}, cv=2)
    past = history(np.random.default_rng(0), "2023-01-02", 200)
    table = rc.TableReconciler(search, structure="a * b", grain="grain").fit(past)
    assert np.isfinite(table.searches_["f"].cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize("n_members", [1, 2])
def test_the_bounds_of_a_means_members_hold_in_a_period_that_has_begun(n_members):
    past = rows(("day", days("2024-04-01", 28), 100)).assign(y=100)
    base = rows(("month", ["2024-04-01"], 3000), ("day", days("2024-04-29", 2), 100))
    capped = rc.MinTReconciler(covariance="ols", bounds=(None, {"month": 2900}))
    members = [capped, rc.MinTReconciler(covariance="ols")][:n_members]
    table = rc.TableReconciler(rc.AverageReconciler(members), structure=None, grain="grain")
    expected = {1: [2900, 50, 50], 2: [2950, 75, 75]}[n_members]
    assert table.fit(past).transform(base)["f"].tolist() == pytest.approx(expected)
