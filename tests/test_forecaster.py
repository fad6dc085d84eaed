"""From a table of sales to forecasts, with the real forecasting libraries."""

import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import aggregate

GRAINS = ["day", "week", "month"]


def sales(n_days=250, seed=0):
    shops = pd.DataFrame({"region": list("NNSS"), "shop": list("ABCD"), "rate": [20, 5, 0.4, 9]})
    table = shops.merge(
        pd.DataFrame({"ds": pd.date_range(end="2024-04-10", periods=n_days)}), how="cross"
    )
    table["y"] = np.random.default_rng(seed).poisson(table.pop("rate"))
    return table


def median(table, h, freq):
    ends = table.groupby("unique_id").agg(
        ds=("ds", "max"), median=("y", lambda own: own[-9:].median())
    )
    return pd.concat(
        pd.DataFrame(
            {
                "unique_id": name,
                "ds": pd.date_range(row["ds"], periods=h + 1, freq=freq)[1:],
                "f": row["median"],
            }
        )
        for name, row in ends.iterrows()
    )


def forecaster(model=median, **settings):
    return rc.ReconciledForecaster(model, **{"structure": "region/shop", "freq": "D"} | settings)


def require_sums(result):
    leaves = result.dropna(subset="shop")
    keys = [name for name in ("ds", "grain") if name in result]
    totals = result[result["region"].isna()].set_index(keys)["forecast"].sort_index()
    assert_close(leaves.groupby(keys)["forecast"].sum(), totals)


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
    with pytest.warns(ReconcileWarning, match="left as they were"):
        expected = (
            rc.TableReconciler(mint, structure=hierarchy)
            .fit(by_hand.forecast_fitted_values())
            .transform(base)
        )
    result = forecaster(Naive(), reconciler=mint).fit(table).predict(5)
    assert list(result) == ["region", "shop", "ds", "base", "forecast"]
    assert_close(
        result["forecast"],
        expected.set_index("unique_id").loc[list(hierarchy.names), "Naive"],
        1e-6,
    )


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_statsforecast_by_default_on_a_real_history(kind):
    table = sales()
    table = table[(table["y"] > 0) & ((table["shop"] != "B") | (table["ds"] < "2024-03-01"))]
    table = table[(table["shop"] != "D") | (table["ds"] > "2024-04-05")]
    table = pd.concat([table, table[:1].assign(shop="never", y=0)])
    with pytest.warns(ReconcileWarning) as caught:
        fitted = forecaster(None, grains=GRAINS, coverage=0.9).fit(kind(table))
        result = pickle.loads(pickle.dumps(fitted)).predict(51)
    assert sum("A model failed on" in str(one.message) for one in caught) == 1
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


def test_a_function_that_fails_on_one_series_needs_no_extra(monkeypatch):
    def picky(table, h, freq):
        if "region=S/shop=C" in set(table["unique_id"]):
            raise RuntimeError("No.")
        return median(table, h, freq)

    monkeypatch.setitem(sys.modules, "statsforecast.models", None)
    with pytest.raises(ImportError, match=r"\[forecast\]"):
        forecaster(None).fit(sales(30))
    with pytest.warns(ReconcileWarning, match="failed on 1 series"):
        require_sums(forecaster(picky).fit(sales(30)).predict(2))
    with pytest.raises(ZeroDivisionError):
        forecaster(lambda table, h, freq: 1 / 0).fit(sales(30)).predict(2)


def test_a_grain_with_too_few_periods():
    with pytest.warns(ReconcileWarning, match="too few periods of 'month'"):
        result = forecaster(grains=GRAINS).fit(sales(45)).predict(51)
    require_sums(result)
    assert result.query("grain == 'month'")["forecast"].notna().sum() == 14


@pytest.mark.parametrize("freq", ["MS", "ME", "W", "B", "h"])
def test_other_frequencies(freq):
    table = sales(60)
    dates = pd.date_range("2019-01-01", periods=63, freq=freq)
    table["ds"] = np.tile(dates[:60], 4)
    grains = {"MS": "quarter", "ME": "quarter", "B": "week"}.get(freq)
    result = forecaster(freq=freq, grains=grains).fit(table).predict(3)
    require_sums(result)
    assert result["ds"][:3].tolist() == dates[60:].tolist()
    with pytest.raises(ValueError, match="freq"):
        forecaster(freq="QS").fit(table)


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


def in_may(result, shop):
    own = result[(result["shop"] == shop) if shop else result["region"].isna()]
    return own.query("grain == 'day' and ds >= '2024-05-01'")["forecast"].mean()


@pytest.mark.filterwarnings("ignore:.*no residuals for .*shop=new")
@pytest.mark.parametrize("n_days", [7, 20, 50])
def test_statsforecast_does_not_hold_a_new_store_to_its_first_months(n_days):
    table = sales(400)
    new = table[table["shop"] == "A"][-n_days:].assign(shop="new", y=lambda t: t["y"] + 80)
    with pytest.warns(ReconcileWarning, match="too few whole periods of .*shop=new"):
        result = forecaster(None, grains=GRAINS).fit(pd.concat([table, new])).predict(51)
    require_sums(result)
    assert in_may(result, "new") == pytest.approx(100, rel=0.1)
    assert in_may(result, "A") == pytest.approx(20, rel=0.15)


def test_statsforecast_does_not_make_up_for_a_weak_start_of_the_month():
    table = sales(400).query("ds <= '2024-03-28'")
    table = table.assign(y=np.where(table["ds"].between("2024-03-04", "2024-03-12"), 0, table["y"]))
    result = forecaster(None, grains="month").fit(table).predict(3).query("shop == 'A'")
    days, month = (result.query(f"grain == '{grain}'") for grain in ("day", "month"))
    so_far = table.query("shop == 'A' and ds >= '2024-03-01'")["y"].sum()
    assert month["base"].item() - so_far == pytest.approx(60, rel=0.25)
    assert days["forecast"].mean() == pytest.approx(days["base"].mean(), rel=0.15)


def test_a_null_in_the_month_that_has_begun():
    table = sales().astype({"y": float}).set_index(["shop", "ds"])
    table.loc[("A", "2024-04-05"), "y"] = np.nan
    with pytest.warns(ReconcileWarning, match="shop=A' have null actuals"):
        result = forecaster(grains="month").fit(table.reset_index()).predict(20)
    require_sums(result)
    so_far = table.loc["A", "y"].interpolate()["2024-04-01":].sum()
    own = result.query("shop == 'A'").groupby("grain")["forecast"].sum()
    assert own["month"] == pytest.approx(so_far + own["day"])


@pytest.mark.filterwarnings("ignore:.*(have stopped selling|are rough)")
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


def test_what_cannot_be_forecast_says_why():
    table = sales(12)
    with pytest.raises(ValueError, match="start again each year"):
        forecaster(freq=1).fit(table.assign(ds=np.tile(202401 + np.arange(12), 4)))
    with pytest.raises(ValueError, match="tz_convert"):
        forecaster().fit(
            table.assign(ds=table["ds"].dt.tz_localize("Europe/Berlin").dt.tz_convert("UTC"))
        )
    with pytest.raises(TypeError, match="not a dict"):
        forecaster(reconciler={"one": rc.MinTReconciler()}).fit(table)
    with pytest.raises(ValueError, match="column 'upper' for itself"):
        forecaster(structure="upper/shop").fit(table.rename(columns={"region": "upper"}))


def test_the_default_reconciler_has_parameters():
    assert forecaster().set_params(reconciler__nonnegative=True).reconciler.nonnegative


def test_a_grain_that_ends_after_the_horizon_is_no_cause_for_warnings():
    result = forecaster(grains=GRAINS, coverage=0.9).fit(sales()).predict(2)
    require_sums(result)
    assert set(result["grain"]) == {"day"}


@pytest.mark.parametrize("library", ["function", "mlforecast"])
@pytest.mark.parametrize("dated", ["period", "first", "fifteenth"])
def test_months_that_the_alias_does_not_date(library, dated):
    from mlforecast import MLForecast

    months = pd.period_range("2020-01", periods=38, freq="M")
    dates = {
        "period": months,
        "first": months.to_timestamp(),
        "fifteenth": months.to_timestamp() + pd.Timedelta(days=14),
    }[dated]
    model = median if library == "function" else MLForecast([LinearRegression()], "MS", [1])

    def forecast(dates, freq):
        table = pd.DataFrame({"shop": ["A", "B"] * 36, "ds": dates[:36].repeat(2)})
        table["y"] = np.random.default_rng(0).poisson(20, 72)
        return forecaster(model, structure="shop", freq=freq).fit(table).predict(2)

    result = forecast(dates, "M")
    assert result["ds"].tolist() == dates[36:].tolist() * 3
    assert_close(result["forecast"], forecast(months.to_timestamp(), "MS")["forecast"])


@pytest.mark.parametrize(
    ("slip", "between"),
    [("1970-01-01", "1970-01-01 and 2023-08-05"), ("2042-04-10", "2024-04-10 and 2042-04-10")],
)
def test_a_mistyped_date_is_named(slip, between):
    table = sales().query("shop == 'A'").copy()
    table.loc[5, "ds"] = pd.Timestamp(slip)
    with pytest.warns(ReconcileWarning, match=f"No series has a row between {between}"):
        forecaster().fit(table)


def test_lost_weeks_are_named_but_not_sundays_or_rare_sales():
    table = sales()
    table = table[table["ds"].dt.day_of_week < 6]
    forecaster().fit(table)
    for seed in range(20):
        days = np.flatnonzero(np.random.default_rng(seed).random(700) < 0.05)
        dates = pd.Timestamp("2022-01-01") + pd.to_timedelta(days, "D")
        forecaster(structure=None).fit(pd.DataFrame({"ds": dates, "y": 1.0}))
    with pytest.warns(ReconcileWarning, match="2024-01-31 and 2024-03-01, so those 29 periods"):
        forecaster().fit(table[table["ds"].dt.month != 2])


def test_single_sales_are_to_be_summed_first():
    table = sales()
    table["ds"] += pd.to_timedelta(table.index % 11, "h")
    with pytest.raises(ValueError, match="first sum them by series and period"):
        forecaster().fit(table)


@pytest.mark.parametrize("first", ["2024-06-01", "2024-07-20", "2024-09-08"])
def test_a_midnight_that_the_clock_skips(first):
    def last(table, h, freq):
        return table.groupby("unique_id").tail(1).loc[lambda own: own.index.repeat(h)]

    midnights = pd.date_range(first, periods=110).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    )
    table = pd.DataFrame({"ds": midnights[:90], "y": np.random.default_rng(0).poisson(9, 90)})
    result = forecaster(last, structure="shop").fit(table.assign(shop="A")).predict(20)
    assert result["ds"].tolist() == midnights[90:].tolist() * 2
