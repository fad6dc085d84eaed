"""`reconcile forecast` goes from a file of sales to forecasts."""

import re

import numpy as np
import pandas as pd
import pytest
from command_line import K, read, sales
from oracle import assert_close
from planner import by_series, long_result, monthly_sales

import reconcile as rc


def test_forecast_with_statsforecast(cli, tmp_path):
    more = ["--horizon", "14", "--grains", "week", "--coverage", "90", "--report", "report.html"]
    status, out, err = cli("forecast", "in", *K, *more, file=sales().to_csv(index=False, sep=";"))
    assert status == 0
    assert "70 days, 2024-01-01 to 2024-03-10" in err
    settings = {"structure": "k", "freq": "D", "time": "day", "target": "units", "coverage": 0.9}
    expected = rc.ReconciledForecaster(grains=["week"], **settings).fit(sales()).predict(14)
    assert_close(read(out).iloc[:, -4:], expected.iloc[:, -4:].astype(float))
    assert "What moved most" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("freq", ["MS", "ME", "QS-FEB", "W-SUN", "YE"])
def test_forecast_a_pivot_table_with_statsforecast(cli, freq):
    dates = pd.date_range("2001-01-01", periods=22, freq=freq)
    wide = pd.DataFrame(
        sales(20)["units"].to_numpy().reshape(2, 20), ["A", "B"], dates[:20].strftime("%Y-%m-%d")
    )
    wide.loc["Grand Total"] = wide.sum()
    _, out, err = cli("forecast", "in", *K, "--horizon", "2", file=wide.to_csv(index_label="k"))
    result = read(out).fillna({"k": "all"}).pivot(index="ds", columns="k", values="forecast")
    assert pd.to_datetime(result.index).tolist() == dates[20:].tolist(), err
    assert_close(result["all"], result["A"] + result["B"])
    assert result["all"].between(30, 50).all()


def test_a_range_of_dates_that_would_not_fit_is_refused(cli):
    file = "k,ds,y\nA,2000-01-01 00:00:01,1\nA,2000-01-01 00:00:02,1\nA,2200-01-01 00:00:00,1"
    status, _, err = cli("forecast", "in", *K, "--horizon", "1", file=file)
    assert status == 2
    assert re.search(r"would need [\d,.]+ GB", err)


def test_run_and_check_read_the_grains_that_forecast_writes_with_statsforecast(cli):
    more = ["--horizon", "14", "--grains", "week", "-o", "ahead.csv"]
    assert cli("forecast", "in", *K, *more, file=sales().to_csv(index=False))[0] == 0
    assert cli("check", "ahead.csv", *K, "--model", "forecast", "--strict")[0] == 0
    status, out, _ = cli("run", "ahead.csv", *K)
    assert status == 0
    assert_close(read(out)["forecast"], pd.read_csv("ahead.csv")["forecast"])


@pytest.mark.slow
def test_the_reports_accuracy_is_that_of_a_forecast_from_earlier_sales(firm):
    err = firm("--report", "report.html")[2]
    earlier = by_series(long_result(firm(horizon=11, n_months=22)[1]))["total"].to_numpy()
    total = monthly_sales().groupby("ds")["y"].sum().to_numpy()
    errors = [
        np.abs(rival - total[22:]).sum() / total[22:].sum() for rival in (earlier, total[10:21])
    ]
    assert f"the error (WAPE) was {errors[0]:.1%} for the total" in err
    assert f"last year was off by {errors[1]:.1%}" in err


@pytest.mark.filterwarnings("ignore:There are no residuals")
def test_the_reports_accuracy_leaves_out_a_shop_that_had_not_begun(cli):
    months = pd.date_range("2022-01-01", periods=36, freq="MS")
    values = np.random.default_rng(0).normal(100, 5, (36, 3)).round()
    sold = pd.DataFrame(values, months.rename("ds"), pd.Index(list("ABC"), name="shop"))
    sold.iloc[:-4, 2] = np.nan
    table = sold.melt(value_name="y", ignore_index=False).dropna().reset_index()
    misses = []
    for cut in months[-9::3]:
        model = rc.ReconciledForecaster(structure="shop", freq="MS").fit(table[table["ds"] < cut])
        misses.append(model.predict(3).merge(table, on=["shop", "ds"]))
    misses = pd.concat(misses)
    assert len(misses) == 2 * 9 + 3
    wape = (misses["forecast"] - misses["y"]).abs().sum() / misses["y"].sum()

    more = ["--structure", "shop", "--horizon", "3", "--report", "report.html"]
    _, _, err = cli("forecast", "in", *more, file=table.to_csv(index=False))
    assert f"for the total and {wape:.1%} by shop." in err
