"""Long tables that are refused or warned of, and what the messages say."""

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close
from shop_tables import OLS, ONE_DAY, forecasts, history, plain, shops

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import aggregate


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (
            pd.concat([forecasts(T=1, A=1), forecasts(A=2)]),
            {},
            "repeats keys and dates: shop=A at 1",
        ),
        (forecasts(T=1, A=1), {"time": "days"}, "Did you mean 'day'"),
        (forecasts(T=1, A=1).assign(day=None), {}, "no date in row 0"),
        (forecasts(T=1, A="x"), {"models": "model"}, "text or dates in 'model'"),
        (forecasts(T=1, A=1), {"structure": TOTAL, "id": "shop"}, "names that the hierarchy lacks"),
        (forecasts(T=1, A=1).assign(b=["x", None]), {"structure": "shop * b"}, "overlap"),
        (forecasts(T=1, A=1).assign(b="x"), {"structure": "shop/b"}, "no level for 'b=x'"),
    ],
)
def test_bad_tables(table, settings, message):
    with pytest.raises(ValueError, match=message):
        shops(OLS, target=None).set_params(**settings).fit_transform(table)


def test_dates_that_skip_periods_warn():
    quarters = pd.DataFrame(
        {"ds": [20203, 20203, 20204, 20211, 20212], "k": [4, 1, 1, 1, 1], "f": 1}
    )
    with pytest.warns(ReconcileWarning, match="skip 6 finest periods"):
        rc.TableReconciler(OLS, structure=None, order="k", target=None).fit_transform(quarters)


def test_tables_that_are_probably_misread_warn():
    with pytest.warns(ReconcileWarning, match="no aggregate rows"):
        shops(OLS, target=None).fit(forecasts(Sum=12, A=4, B=5))
    assert_close(
        shops(OLS, target=None, markers="Sum").fit_transform(forecasts(Sum=12, A=4, B=5))["model"],
        [11, 5, 6],
    )
    with pytest.warns(ReconcileWarning, match="'total' are not the sums"):
        shops().fit(history(T=[1], A=[1], B=[1]).assign(y=1))


def test_no_sum_is_complete():
    with pytest.raises(ValueError, match="No sum is complete"):
        plain(ONE_DAY.assign(day=[31, 1, 1]))
    year = rc.CrossSectionalHierarchy(np.ones((1, 4)), names=["year", *"1234"])
    table = pd.DataFrame({"unique_id": year.names, "ds": [4, 1, 2, 3, 4], "f": [9, 1, 1, 1, 1]})
    with pytest.raises(ValueError, match="grain="):
        rc.TableReconciler(OLS, structure=year, target=None).fit_transform(table)


def test_a_reconciler_for_one_side_is_caught():
    table = aggregate(
        pd.DataFrame({"shop": list("ABAB"), "ds": [1, 1, 2, 2], "y": 1}), structure="shop", period=2
    )
    one_side = rc.MinTReconciler(covariance="ols", along="temporal")
    with pytest.warns(ReconcileWarning, match="not the sums of their parts"):
        rc.TableReconciler(one_side, structure="shop", order="order", target=None).fit_transform(
            table.assign(y=range(9))
        )


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_warnings_name_their_group(n_jobs):
    sound, gappy = history(T=[1], A=[1], B=[1]), history(T=[1], A=[1], B=[np.nan])
    with pytest.warns(ReconcileWarning, match="In the group 'two': There are no residuals"):
        shops(by="land", n_jobs=n_jobs).fit(
            pd.concat([sound.assign(land="one"), gappy.assign(land="two")])
        )


def test_messages_name_the_model_and_the_way_out():
    with pytest.raises(ValueError, match="For 'empty'"):
        shops().fit(history(T=[1], A=[1], B=[1]).assign(empty=np.nan))
    with pytest.raises(ValueError, match="struc"):
        plain(ONE_DAY, None)


def test_a_column_that_is_asked_for_after_the_fit_needs_another():
    table = forecasts(Total=12, A=4, B=5)
    fitted = shops(OLS, target=None).fit(table).set_params(combine="both")
    with pytest.raises(ValueError, match="'both' have changed since the fit"):
        fitted.transform(table)
