"""`run`, `explain` and `check` on a model's quantiles, and on measures with a ratio."""

import io
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close

import reconcile as rc

SHOPS = ["Total", "A", "B"]
RUN = ["run", "in", "--structure", "shop"]
PRICE = ["--ratio", "price=revenue/units"]


def shops_on(dates, **columns):
    """Each column has the values of the total, A and B, or a row of those for each date."""
    table = pd.DataFrame({"shop": SHOPS * len(dates), "ds": np.repeat(dates, 3)})
    shape = (len(dates), 3)
    return table.assign(**{name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def with_total(bottom):
    return np.column_stack([bottom.sum(axis=1), bottom])


AHEAD = ["2024-03-01", "2024-03-02"]
PAST = pd.date_range("2024-01-01", "2024-02-29").strftime("%Y-%m-%d")
QUANTILES = shops_on(AHEAD, P10=[130, 80, 40], P50=[170, 100, 50], P90=[220, 130, 55])
MEASURES = shops_on(AHEAD, units=[33, 10, 20], revenue=[140, 50, 80], price=[4.5, 5, 4])
ACTUALS = with_total(np.random.default_rng(0).normal([100, 50], [15, 5], (60, 2)))


def result_of(cli, table, *arguments):
    status, output, messages = cli(*RUN, *arguments, file=table.to_csv(index=False))
    assert status == 0, messages
    return pd.read_csv(io.StringIO(output)), messages


@pytest.mark.parametrize(
    ("names", "arguments"),
    [
        (["P10", "P50", "P90"], []),
        (["0.1", "0.5", "0.9"], []),
        (["yhat_p10", "yhat_p50", "yhat_p90"], ["--report", "report.html"]),
        (["lo", "mid", "hi"], ["--quantile", "lo=.1", "--quantile", "mid=.5", "--quantile=hi=.9"]),
    ],
)
def test_quantiles_with_past_actuals_are_those_of_the_library(cli, names, arguments):
    history = shops_on(PAST, y=ACTUALS)
    history.to_csv("history.csv", index=False)
    table = QUANTILES.set_axis(["shop", "ds", *names], axis=1)
    result, messages = result_of(cli, table, "--history", "history.csv", *arguments)
    expected = rc.TableReconciler(structure="shop").fit(history).transform(QUANTILES)
    assert list(result) == ["shop", "ds", *names, "mean"]
    assert_close(result.iloc[:, 2:], expected.iloc[:, 2:], 1e-6)
    assert "one distribution" in messages and "how many they sum" not in messages
    assert (
        cli("check", "in", "--structure", "shop", "--model", "mean", file=result.to_csv())[0] == 0
    )


def test_quantiles_with_no_history_obey_limits_and_pass_the_check(cli):
    table = QUANTILES.assign(cap=[np.nan, 110, np.nan] * 2)
    result, _ = result_of(cli, table, "--upper", "cap", "--nonnegative", "--coverage", "0.5")
    assert result["P90"][1] <= 110 and (result["P10"] < result["P50"]).all()
    assert result["mean-lo-50"].between(result["P10"], result["P50"]).all()
    written = result.drop(columns="cap").to_csv(index=False)
    assert cli("check", "in", "--structure", "shop", file=written)[0] == 0


def test_quantiles_without_dates_are_no_periods(cli):
    table = QUANTILES[:3].drop(columns="ds")
    status, _, messages = cli(*RUN, file=table.to_csv(index=False))
    assert status == 2 and "no column 'ds'" in messages


def test_model_makes_each_quantile_a_forecast_as_released(cli):
    result, _ = result_of(cli, QUANTILES, "--model", "P10", "--model", "P90")
    assert "mean" not in result
    assert_close(result["P10"][:3], [125, 82.5, 42.5])


@pytest.mark.parametrize("columns", [["units", "revenue", "price"], ["units", "revenue"]])
def test_a_ratio_is_the_quotient_of_its_reconciled_measures(cli, columns):
    result, _ = result_of(cli, MEASURES[["shop", "ds", *columns]], *PRICE, "--report", "r.html")
    assert_close(result["units"][:3], [31.5, 10.75, 20.75])
    assert_close(result["revenue"][:3], [135, 52.5, 82.5])
    assert_close(result["price"], result["revenue"] / result["units"])
    check = ["check", "in", "--structure", "shop", *PRICE]
    assert cli(*check, file=result.to_csv(index=False))[0] == 0
    status, output, _ = cli(*check, file=result.assign(price=5.0).to_csv(index=False))
    assert status == 1 and "price: " in output and "its measures give" in output


def test_an_override_of_a_price_moves_the_revenue(cli):
    table = MEASURES.assign(agreed=[np.nan, 6, np.nan] * 2)
    result, _ = result_of(cli, table, *PRICE, "--override", "price=agreed")
    assert_close(result.loc[1, ["units", "revenue", "price"]].astype(float), [10.75, 64.5, 6])
    assert_close(result["revenue"][0], result["revenue"][1:3].sum())


@pytest.mark.filterwarnings("ignore:.*would be usual")  # The forecasts are arbitrary numbers.
def test_each_measure_learns_from_its_own_actuals(cli):
    noise = np.random.default_rng(1).normal(0, [[[9, 1, 1]], [[1, 1, 9]]], (2, 60, 3))
    actuals = {"sold": ACTUALS, "taken": 4 * ACTUALS}
    history = shops_on(PAST, **actuals, units=ACTUALS + noise[0], revenue=4 * ACTUALS + noise[1])
    history.to_csv("history.csv", index=False)
    targets = ["--target", "units=sold", "--target", "revenue=taken"]
    arguments = ["--history", "history.csv", *targets, *PRICE, "--method", "wls"]
    result, _ = result_of(cli, MEASURES, *arguments, "--report", "report.html")
    expected = rc.TableReconciler(
        rc.MinTReconciler(covariance="wls"),
        structure="shop",
        target={"units": "sold", "revenue": "taken"},
        ratios={"price": ("revenue", "units")},
    )
    assert_close(result.iloc[:, 2:], expected.fit(history).transform(MEASURES).iloc[:, 2:], 1e-6)
    assert "revenue" in Path("report.html").read_text("utf-8")
    status, output, _ = cli("explain", "in", "--structure", "shop", *arguments)
    assert status == 0 and "went from 33" in output

    history.drop(columns=["units", "revenue"]).to_csv("history.csv", index=False)
    result, _ = result_of(cli, MEASURES, *arguments[:-2])
    assert_close(result["units"][:3], [31.5, 10.75, 20.75])


def test_a_rate_alone_is_refused_with_the_flags_that_settle_it(cli):
    table = shops_on(PAST[:12], rate=[5.4, 5, 6]).to_csv(index=False)
    status, _, messages = cli(*RUN, file=table)
    assert (
        status == 2 and "--ratio rate=numerator/denominator" in messages and "--model" in messages
    )
    assert "ratios=" not in messages
    assert cli(*RUN, "--model", "rate", file=table)[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--ratio", "price"], "like price=revenue/units"),
        (["--ratio", "price=revenue"], "one / between"),
        (["--ratio", "price=revenue/unit"], "'unit'"),
        ([*PRICE, "--history", "in"], "--target revenue=COLUMN"),
        ([*PRICE, "--override", "price"], "price=planned_price"),
        (["--quantile", "units=10"], "needs a probability"),
    ],
)
def test_mistakes_are_named(cli, arguments, message):
    status, _, messages = cli(*RUN, *arguments, file=MEASURES.to_csv(index=False))
    assert status == 2 and message in messages


@pytest.mark.parametrize(("mean", "middle", "wape"), [({"mean": 110}, "mean", 0.1), ({}, "P50", 0)])
def test_score_takes_the_middle_of_quantiles_for_the_forecast(cli, mean, middle, wape):
    rows = pd.DataFrame({"shop": ["A", "A", "B", "B"], "ds": [1, 2, 1, 2]})
    rows.assign(y=100).to_csv("actuals.csv", index=False)
    saved = rows.assign(P10=50, P50=100, P90=150, **mean)
    saved.loc[0, "P10"] = 100
    status, out, err = cli(
        "score",
        "in",
        "--actuals",
        "actuals.csv",
        "--structure",
        "shop",
        file=saved.to_csv(index=False),
    )
    assert status == 0, err
    scores = (
        pd.read_csv(io.StringIO(out)).drop_duplicates("metric", keep="last").set_index("metric")
    )
    assert list(scores) == ["level", middle, "last_year"]
    assert scores[middle].to_dict() == pytest.approx({"wape": wape, "bias": wape, "coverage": 1})
    assert f"The forecast is the column {middle!r}" in err and "The 80% intervals" in err
    assert "P10 in 25.0%, P50 in 100.0%, P90 in 100.0%" in err


@pytest.mark.slow
def test_target_and_ratio_may_name_the_means_of_quantiles(cli):
    def table(dates):
        rows = pd.DataFrame(product(["Total", "A", "B"], dates), columns=["shop", "ds"])
        size = rows["shop"].map({"Total": 210, "A": 60, "B": 140})
        for name, price in {"units": 1, "revenue": 3}.items():
            for percent, factor in {10: 0.8, 50: 1, 90: 1.2}.items():
                rows[f"{name}_P{percent}"] = size * price * factor
        return rows

    history = table(range(1, 6))
    units = history["shop"].map({"Total": 200, "A": 60, "B": 140})
    history.assign(units=units, revenue=3 * units).to_csv("history.csv", index=False)
    targets = ["--target", "units_mean=units", "--target", "revenue_mean=revenue"]
    more = ["--history", "history.csv", *targets, "--ratio", "price=revenue_mean/units_mean"]
    result, _ = result_of(cli, table([6]), *more)
    assert_close(result["price"], result["revenue_mean"] / result["units_mean"])
    assert_close(result["units_mean"][0], result["units_mean"][1:].sum())


def test_a_rates_own_quantiles_are_pointed_out_and_a_lone_mean_may_have_its_name(cli):
    table = QUANTILES.rename(columns=lambda name: name.replace("P", "cases_P"))
    table = table.assign(people=[3000, 1000, 2000] * 2, rate_P10=4.0, rate_P90=9.0)
    result, messages = result_of(cli, table, "--ratio", "rate_mean=cases_mean/people", "--verbose")
    assert_close(result["rate_mean"], result["cases_mean"] / result["people"])
    assert (result["rate_P90"] == 9).all()
    assert "'rate_P10'" in messages
