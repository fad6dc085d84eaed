"""Series that start, end, close or move. Unless a test says otherwise, T = A + B."""

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close
from shop_tables import OLS, TWO_DAYS, WLS, forecasts, history, plain, shops

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import aggregate


def test_a_series_that_starts_late_is_aligned_by_date():
    fitted = shops().fit(history(T=[1, -1] * 3, A=[1, -1] * 3, B=[2, -2] * 2))
    assert_close(fitted.reconcilers_["model"].covariance_estimator_.operator_.diagonal(), [1, 1, 4])
    assert_close(fitted.transform(forecasts(T=12, A=4, B=5))["model"], [11.5, 4.5, 7])


def test_series_that_are_new_ended_or_unforecast():
    past = history(T=[1, 1], A=[1, 1], B=[1, 1])
    with pytest.warns(ReconcileWarning, match="'shop=C', so each borrows"):
        assert_close(
            shops().fit(past).transform(forecasts(C=1, T=14, A=4, B=5))["model"], [2, 13, 5, 6]
        )
    with pytest.warns(ReconcileWarning, match="'shop=B' .* ended"):
        assert_close(shops().fit(past).transform(forecasts(T=10, A=8))["model"], [9, 9])
    selling = past.assign(y=[2, 2, 1, 1, 1, 1])
    with pytest.warns(ReconcileWarning, match="no forecasts for 'shop=B'"):
        assert_close(shops(OLS).fit(selling).transform(forecasts(T=10, A=8))["model"], [10, 8])
    assert_close(shops().fit(past).transform(forecasts(T=12, A=4, B=None))["model"], [12, 4, 8])


@pytest.mark.parametrize("by_id", [False, True])
@pytest.mark.parametrize("reconciler", [OLS, rc.BottomUpReconciler(), rc.TopDownReconciler()])
def test_a_row_is_absent(by_id, reconciler):
    table, settings = TWO_DAYS[:5], {"structure": "shop"}
    if by_id:
        table, settings = table.fillna("T"), {"structure": TOTAL, "id": "shop"}
    fitted = rc.TableReconciler(reconciler, time="day", target=None, **settings)
    with pytest.warns(ReconcileWarning, match="B' at 2, .*absent="):
        fitted.fit_transform(table)
    expected = {rc.MinTReconciler: 8, rc.BottomUpReconciler: 4, rc.TopDownReconciler: 12}[
        type(reconciler)
    ]
    assert_close(fitted.set_params(absent="zero").fit_transform(table)["model"][3:], [expected] * 2)


def test_a_series_that_is_named_by_id_has_ended():
    past = history(T=[1, 1], A=[1, 1], B=[1, 1]).fillna("T")
    table = rc.TableReconciler(WLS, structure=TOTAL, id="shop", time="day").fit(past)
    with pytest.warns(ReconcileWarning, match="'B' .* ended"):
        assert_close(table.transform(forecasts(T=10, A=8).fillna("T"))["model"], [9, 9])


def test_a_store_closes_or_moves():
    sales = pd.DataFrame(
        {"region": list("NNS") * 3, "shop": list("ABC") * 3, "ds": np.arange(9) // 3, "y": 5}
    )
    past = aggregate(sales, structure="region/shop").assign(f=lambda t: t["y"] + 1)
    table = rc.TableReconciler(WLS, structure="region/shop").fit(past)
    base = past[past["ds"] == 0].drop(columns="y").reset_index(drop=True)
    with pytest.warns(ReconcileWarning, match="shop=B' .* closed"):
        result = table.transform(base.assign(f=[16, 11, 6, 6, 0, 6]))["f"]
    assert_close(result[[4, 1, 0]], [0, result[3], result[3] + result[5]])
    with pytest.warns(ReconcileWarning, match="moved to 'region=S/shop=B'"):
        result = table.transform(base.assign(region=[None, *"NSNSS"]))["f"]
    assert_close(result[:3], [result[3:].sum(), result[3], result[4:].sum()])


def test_a_date_with_a_total_and_no_parts():
    table = TWO_DAYS[:4]
    assert_close(plain(table, absent="zero")["model"], [11, 5, 6, 0])
    with pytest.warns(ReconcileWarning, match="no forecasts for .*shop=A"):
        assert_close(plain(table, absent="unknown")["model"], [11, 5, 6, 12])
