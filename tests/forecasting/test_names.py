"""Keys that look like totals, and columns that are named like ours."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from base_models import median_with_offers
from two_shops import assumed, days, months, of_shop, shop_forecaster, two_shops

from reconcile import ReconciledForecaster
from reconcile.exceptions import (
    AssumptionWarning,
    FallbackWarning,
    UnreliableWarning,
)


def test_a_brand_called_total_is_a_brand_in_the_future_too():
    table = two_shops(months(24), Total=10, Shell=50, BP=40)
    with pytest.warns(AssumptionWarning, match="count as series.*markers="):
        fitted = shop_forecaster().fit(table)
    plan = pd.DataFrame({"shop": ["Total"], "ds": "2023-01-01", "plan": 12})
    result = fitted.predict(1, plan, fixed="plan")
    assert of_shop(result, "Total") == pytest.approx(12)
    assert of_shop(result, "BP") == pytest.approx(40, abs=2.5)
    grand = fitted.predict(1, plan.assign(shop=None, plan=120), fixed="plan")
    assert of_shop(grand, None) == pytest.approx(120)


def test_markers_settle_a_brand_that_equals_the_rest():
    table = two_shops(months(24), Total=50, Shell=50)
    with pytest.warns(AssumptionWarning, match=r"markers=\[\]"):
        assert shop_forecaster().fit(table).hierarchy_.n_bottom == 1
    result = shop_forecaster(markers=[]).fit(table).predict(1)
    assert result["forecast"].tolist() == pytest.approx([100, 50, 50], abs=1)


@pytest.mark.parametrize("label", ["Grand Total", "Total", None])
@pytest.mark.parametrize("rows_off", [slice(3, 4), slice(None)])
def test_totals_that_disagree_are_skipped_with_their_gap(label, rows_off):
    table = two_shops(months(24), noise=5)
    totals = table.groupby("ds", as_index=False)["y"].sum().assign(shop=label)
    totals.iloc[rows_off, 1] += 5000
    with pytest.warns(AssumptionWarning, match="by as much as 5,000") as caught:
        fitted = shop_forecaster().fit(pd.concat([totals, table]))
    assert caught[0].message.gap == pytest.approx(5000)
    expected = shop_forecaster().fit(table).predict(1)
    np.testing.assert_allclose(fitted.predict(1)["forecast"], expected["forecast"])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(
    "key", ["forecast_unit", "upper", "low", "fixed", "y", "ds", "grain", "unique_id", "cutoff"]
)
def test_a_key_may_have_any_name_that_the_result_does_not_need(key, kind):
    table = two_shops(months(24))
    expected = shop_forecaster().fit(table)
    renamed = table.set_axis([key, "month", "sold"], axis=1)
    fitted = shop_forecaster(structure=key, time="month", target="sold").fit(kind(renamed))
    plan = pd.DataFrame({"shop": ["A"], "ds": pd.Timestamp("2023-01-01"), "plan": 70.0})
    result = fitted.predict(2, kind(plan.set_axis([key, "month", "plan"], axis=1)), fixed="plan")
    assert list(result.columns) == [key, "month", "base", "forecast"]
    np.testing.assert_allclose(
        result["forecast"], expected.predict(2, plan, fixed="plan")["forecast"]
    )
    np.testing.assert_allclose(fitted.backtest(2)["forecast"], expected.backtest(2)["forecast"])


def test_regressors_names_the_columns_that_models_get():
    seen = []

    def spy(table, h, freq, X_df):
        seen.append(table)
        return median_with_offers(table, h, freq, X_df)

    table = two_shops(days(40)).rename(columns={"y": "sold"}).assign(offer=0.0, y=3.0, id=1)
    fitted = shop_forecaster(spy, freq="D", target="sold", regressors=["offer", "y"]).fit(table)
    fitted.predict(1, pd.DataFrame({"ds": ["2024-02-10"], "offer": 1.0, "y": 3.0}))
    assert list(seen[0]) == ["unique_id", "ds", "y", "offer", "y_"]
    assert seen[0]["y"].min() > 40
    assert assumed(fitted, "regressors")["subject"] == "offer, y"


def test_regressors_that_no_model_takes_are_recorded():
    table = two_shops(months(24)).assign(price=2.0)
    assert assumed(shop_forecaster().fit(table), "regressors_ignored")["subject"] == "price"
    with pytest.warns(FallbackWarning, match="'price' are ignored"):
        shop_forecaster(regressors=["price"]).fit(table)
    with pytest.raises(ValueError, match="no column 'prize'.*Did you mean 'price'"):
        shop_forecaster(regressors=["prize"]).fit(table)


def test_a_total_under_an_unknown_name_is_pointed_out_and_the_advice_works():
    values = np.random.default_rng(0).poisson([100, 50, 20], (12, 3))
    wide = pd.DataFrame(values, columns=["NY", "TX", "VT"]).eval("US = NY + TX + VT")
    table = wide.rename_axis(index="ds", columns="state").stack().reset_index(name="y")
    model = ReconciledForecaster(structure="state", freq=1)
    with pytest.warns(UnreliableWarning, match="hold everything twice") as caught:
        model.fit(table)
    assert [warning.message.subject for warning in caught] == [["state=US"]]
    model.set_params(markers="US").fit(table)
    assert model.predict(1)["forecast"][0] == pytest.approx(170, rel=0.1)
