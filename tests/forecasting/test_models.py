"""The forecaster with each kind of base model, from the real forecasting libraries."""

import pickle
import sys

import pandas as pd
import polars as pl
import pytest
from base_models import median
from oracle import assert_close
from shop_sales import GRAINS, forecaster, require_sums, sales
from sklearn.linear_model import LinearRegression

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import aggregate


def test_statsforecast_gives_what_the_steps_by_hand_give():
    from statsforecast import StatsForecast
    from statsforecast.models import Naive

    table, mint = sales().assign(y=lambda t: t["y"] - 3), rc.MinTReconciler(rescale=True)
    by_hand = StatsForecast([Naive()], "D")
    base = by_hand.forecast(
        5,
        aggregate(table, structure="region/shop")[["unique_id", "ds", "y"]],
        level=[80],
        fitted=True,
    )
    hierarchy = rc.CrossSectionalHierarchy.from_keys(table, "region/shop")
    by_table = rc.TableReconciler(mint, structure=hierarchy).fit(by_hand.forecast_fitted_values())
    expected = by_table.transform(base)
    result = forecaster(Naive(), reconciler=mint).fit(table).predict(5)
    assert list(result) == ["region", "shop", "ds", "base", "forecast"]
    assert_close(
        result["forecast"],
        expected.set_index("unique_id").loc[list(hierarchy.names), "Naive"],
        1e-6,
    )


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("is_default", [True, False])
def test_a_real_history(kind, is_default):
    from statsforecast.models import AutoETS

    model = None if is_default else {"day": AutoETS(7), "week": AutoETS(), "month": AutoETS()}
    table = sales()
    table = table[(table["y"] > 0) & ((table["shop"] != "B") | (table["ds"] < "2024-03-01"))]
    table = table[(table["shop"] != "D") | (table["ds"] > "2024-04-05")]
    table = pd.concat([table, table[:1].assign(shop="never", y=0)])
    with pytest.warns(ReconcileWarning) as caught:
        fitted = forecaster(model, grains=GRAINS, coverage=0.9).fit(kind(table))
        result = pickle.loads(pickle.dumps(fitted)).predict(51)
    assert sum("A model failed on" in str(one.message) for one in caught) == (not is_default)
    assert type(result) is type(kind(table))
    result = result if kind is pd.DataFrame else result.to_pandas()
    require_sums(result)
    assert result["forecast-lo-90"].min() == result["forecast"].min() == 0
    assert result["forecast-hi-90"].notna().all()
    assert not result[result["shop"].isin(["B", "never"])].iloc[:, -4:].any(axis=None)
    total = result[result["region"].isna()].set_index(["grain", "ds"])["forecast"]
    assert total["month"].iloc[0] == pytest.approx(
        table["y"][table["ds"] >= "2024-04-01"].sum() + total["day"][:20].sum()
    )
    assert total["month"].iloc[1] == pytest.approx(total["day"][20:].sum())
    assert result.query("shop == 'A' and grain == 'day'")["forecast"].mean() == pytest.approx(
        20, rel=0.15
    )


def test_statsforecast_models_are_combined_by_grain():
    from statsforecast.models import HistoricAverage, Naive, WindowAverage

    models = {"day": [HistoricAverage(), Naive(), WindowAverage(3)], "week": median}
    result = forecaster(models, grains="week", coverage=[0.5, 0.9]).fit(sales()).predict(11)
    require_sums(result)
    assert result.query("shop == 'A' and grain == 'day'")["base"].mean() == pytest.approx(20, abs=3)
    assert (
        result["forecast-lo-50"].between(result["forecast-lo-90"], result["forecast-hi-50"]).all()
    )


@pytest.mark.parametrize("library", ["mlforecast", "statsforecast"])
def test_regressors(library):
    if library == "mlforecast":
        from mlforecast import MLForecast

        model = MLForecast(LinearRegression(), "D", lags=[1, 2, 3])
    else:
        from statsforecast.models import ARIMA

        model = ARIMA(order=(0, 0, 0))
    table = sales(120).assign(offer=lambda t: (t["ds"].dt.day % 5 == 0) * 1.0)
    fitted = forecaster(model).fit(table.assign(y=table["y"] + 50 * table["offer"]))
    with pytest.raises(ValueError, match="'offer' as a regressor"):
        fitted.predict(2)
    result = fitted.predict(2, pd.DataFrame({"ds": ["2024-04-11", "2024-04-12"], "offer": [0, 1]}))
    require_sums(result)
    assert result["forecast"][1] - result["forecast"][0] > 50


def test_a_function_that_fails_on_one_series_needs_no_extra(monkeypatch):
    def picky(table, h, freq):
        if "region=S/shop=C" in set(table["unique_id"]):
            raise RuntimeError("No.")
        return median(table, h, freq)

    monkeypatch.setitem(sys.modules, "statsforecast.models", None)
    require_sums(forecaster(None).fit(sales(30)).predict(2))
    with pytest.warns(ReconcileWarning, match="failed on 1 series"):
        require_sums(forecaster(picky).fit(sales(30)).predict(2))
    with pytest.raises(ZeroDivisionError):
        forecaster(lambda table, h, freq: 1 / 0).fit(sales(30)).predict(2)
