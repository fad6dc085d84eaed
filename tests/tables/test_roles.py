"""Which columns of a long table are models, and how several are combined."""

import numpy as np
import pytest
from oracle import assert_close
from shop_tables import OLS, ONE_DAY, history, plain, shops

import reconcile as rc
from reconcile.exceptions import ReconcileWarning


@pytest.mark.parametrize("values", [[2.5, 2, 3], 2024, 1])
def test_a_column_that_is_no_forecast(values):
    table = ONE_DAY.assign(extra=values)
    with pytest.warns(ReconcileWarning, match="'extra' lie among their parts"):
        fitted = shops(OLS, target=None).fit(table)
    assert fitted.roles_ == {"shop": "key", "day": "time", "model": "model", "extra": "other"}
    assert fitted.transform(table)["extra"].equals(table["extra"])
    for result in (plain(table, models=["model", "extra"]), plain(table.drop(columns="model"))):
        assert result["extra"][0] == pytest.approx(result["extra"][1:].sum())


@pytest.mark.parametrize("name", ["model_lower", "model_0.975", "model_p90", "model_q10"])
def test_interval_columns_are_no_models(name):
    with pytest.warns(ReconcileWarning, match="intervals="):
        assert plain(ONE_DAY.assign(**{name: [9, 1, 2]}))[name].tolist() == [9, 1, 2]


def test_a_model_for_each_level():
    table = ONE_DAY.drop(columns="model").assign(ETS=[12, np.nan, np.nan], LGB=[np.nan, 4, 5])
    assert_close(plain(table, combine="forecast")["forecast"], [11, 5, 6])


def test_models_are_weighted_by_their_errors():
    past = history(T=[1, -1], A=[1, -1], B=[2, -2]).assign(other=[2, -2, 1, -1, 1, -1])
    table = shops({"ols": OLS, "up": rc.BottomUpReconciler()}, combine="both").fit(past)
    result = table.transform(ONE_DAY.assign(other=[17, 6, 10]))
    assert_close(
        result[["model", "both", "both/up", "model/ols"]].T,
        [[12, 4, 5], [13, 5, 9], [14, 5, 9], [11, 5, 6]],
    )
