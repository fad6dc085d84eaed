"""The forecaster's overrides, backtest and parameters."""

import numpy as np
import pandas as pd
import pytest
from base_models import median_with_offers
from oracle import assert_close
from shop_sales import GRAINS, forecaster, require_sums, sales
from sklearn.base import clone

import reconcile as rc


@pytest.mark.filterwarnings("ignore:.*would be usual")  # The figures are far off on purpose.
def test_overrides_and_limits():
    fitted = forecaster(grains=GRAINS).fit(sales())
    future = pd.DataFrame(
        {
            "region": [None, "N"],
            "shop": [None, "A"],
            "grain": ["month", "day"],
            "ds": ["2024-04-01", "2024-04-11"],
            "pin": [1200, None],
            "cap": [None, 3],
        }
    )
    result = fitted.predict(20, future, fixed="pin", upper="cap")
    require_sums(result)
    assert result.query("grain == 'month'")["forecast"].iloc[0] == pytest.approx(1200)
    assert result.query("shop == 'A'")["forecast"].iloc[0] == pytest.approx(3)
    with pytest.raises(ValueError, match="Row 0 of future"):
        fitted.predict(5, future, fixed="pin")


@pytest.mark.parametrize(
    "keys",
    [{"Shop": "A"}, {"region": "N", "store": "A"}, {"unique_id": "region=N/shop=A"}],
    ids=str,
)
def test_an_override_with_a_misnamed_key_does_not_move_a_total(keys):
    future = pd.DataFrame([keys | {"ds": "2024-04-11", "pin": 3.0}])
    with pytest.raises(ValueError, match=f"{list(keys)[-1]!r} seems to name the series"):
        forecaster().fit(sales()).predict(1, future, fixed="pin")


def test_an_override_with_a_note_and_no_keys_is_the_totals():
    future = pd.DataFrame([{"unique_id": "total", "why": "budget", "ds": "2024-04-11", "pin": 50}])
    result = forecaster().fit(sales()).predict(1, future, fixed="pin")
    assert result["forecast"].iloc[0] == pytest.approx(50)


@pytest.mark.parametrize(
    ("shop", "date", "cause"),
    [
        ("Z", "2024-04-11", "keys are those of no series"),
        ("A", "2025-04-11", "date is not among the forecasts"),
        ("A", "2024-04-11", "so has an earlier row"),
    ],
)
def test_an_override_that_cannot_be_placed_names_its_cause(shop, date, cause):
    future = pd.DataFrame(
        {"region": "N", "shop": ["A", shop], "ds": ["2024-04-11", date], "pin": 3}
    )
    with pytest.raises(ValueError, match=f"Row 1 of future.*{cause}"):
        forecaster().fit(sales()).predict(1, future, fixed="pin")


def test_a_regressor_that_differs_by_series_needs_keys():
    table = sales().assign(offer=lambda rows: (rows["ds"].dt.day % 4 == 0) * 1.0)
    fitted = forecaster(median_with_offers).fit(table)
    future = pd.DataFrame({"store": ["A", "B"], "ds": "2024-04-11", "offer": [0.0, 1.0]})
    with pytest.raises(ValueError, match="several values of 'offer' for one date"):
        fitted.predict(1, future)


def test_a_new_grain_needs_a_new_fit():
    fitted = forecaster().fit(sales()).set_params(grains="week")
    with pytest.raises(ValueError, match="Call fit again"):
        fitted.predict(14)


def test_a_backtest_closes_a_named_series_only_after_its_last_sale():
    table = sales()
    named = forecaster(closed="A").fit(table).backtest(7, 2)
    pd.testing.assert_frame_equal(named, forecaster(closed=False).fit(table).backtest(7, 2))
    table.loc[(table["shop"] == "A") & (table["ds"] > "2024-04-03"), "y"] = 0
    model = forecaster(closed="shop=A")
    result = model.fit(table[table["ds"] <= "2024-04-03"]).predict(7).merge(table)
    errors = (result[["base", "forecast"]].sub(result["y"], axis=0) ** 2).sum()
    assert model.fit(table).backtest(7, 1)["forecast"].iloc[-1] == pytest.approx(
        np.sqrt(errors["forecast"] / errors["base"])
    )


def test_backtest_scores_forecasts_that_saw_no_later_sales():
    table, model = sales(), forecaster(reconciler=rc.MinTReconciler(covariance="ols"))
    model = clone(model).set_params(reconciler__covariance="wlsv")
    scores = model.fit(table).backtest(7, 1)
    result = model.fit(table[table["ds"] <= "2024-04-03"]).predict(7).merge(table)
    errors = (result[["base", "forecast"]].sub(result["y"], axis=0) ** 2).sum()
    assert scores["level"].tolist() == ["total", "region", "region/shop"]
    assert scores["forecast"].iloc[-1] == pytest.approx(
        np.sqrt(errors["forecast"] / errors["base"])
    )
    with_grains = forecaster(grains="week", coverage=0.9).fit(table).backtest(14, 2)
    assert with_grains.query("metric == 'coverage' and grain == 'day'")["forecast"].min() > 0.7


@pytest.mark.filterwarnings("ignore:.*have stopped selling")
def test_an_override_opens_a_closed_store():
    table = sales().query("region == 'N' or ds < '2024-01-01'")
    fitted = forecaster(grains=GRAINS, coverage=0.9).fit(table)
    future = pd.DataFrame({"region": ["S"], "shop": "D", "ds": "2024-04-16", "pin": 30})
    result = fitted.predict(20, future, fixed="pin")
    require_sums(result)
    south = result.query("region == 'S' and forecast != 0")
    assert south["grain"].tolist() == GRAINS * 2
    assert_close(south["forecast"], [30] * 6)
    with pytest.raises(ValueError, match="'region=S' have closed"):
        fitted.predict(20, future.assign(shop=None), fixed="pin")


def test_the_default_reconciler_has_parameters():
    assert forecaster().set_params(reconciler__nonnegative=True).reconciler.nonnegative
