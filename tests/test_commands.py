"""The command can do what the library can."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close

import reconcile as rc
from reconcile.datasets import make_retail
from reconcile.tables import aggregate

K = ["--structure", "k"]
OLS = [*K, "--method", "ols"]
SHOPS = "k,ds,f\nA,1,4\nB,1,5\n,1,12\n"


def read(text):
    return pd.read_csv(io.StringIO(text))


def sales(n_days=70):
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=n_days)
    return pd.DataFrame(
        {
            "k": np.repeat(["A", "B"], n_days),
            "day": np.tile(dates, 2),
            "units": rng.poisson(20, 2 * n_days),
        }
    )


def with_models(table, seed):
    noise = np.random.default_rng(seed).normal(size=(2, len(table)))
    return table.assign(f=table["units"] + noise[0], g=table["units"] + 3 * noise[1])


def test_calendars_combinations_and_intervals(cli, tmp_path):
    whole = aggregate(sales(), structure="k", time="day", target="units", grains=["day", "week"])
    whole = with_models(whole, 0).assign(
        f_lower=lambda own: own["f"] - 1 - own["units"] / 20, f_upper=lambda own: own["f"] + 1
    )
    past, base = (
        whole[whole["day"] < "2024-03-04"],
        whole[whole["day"] >= "2024-03-04"].drop(columns="units"),
    )
    past.to_csv(tmp_path / "past.csv", index=False)
    more = [
        "--target",
        "units",
        "--grain",
        "grain",
        "--combine",
        "both",
        "--history",
        "past.csv",
        "--intervals",
        "f,f_lower,f_upper,80",
    ]
    status, out, err = cli(
        "run", "in", *K, *more, "--report", "report.html", file=base.to_csv(index=False)
    )
    assert status == 0
    assert "The time is taken from the column 'day'" in err
    settings = {
        "grain": "grain",
        "combine": "both",
        "intervals": {"f": ("f_lower", "f_upper", 0.8)},
    }
    expected = (
        rc.TableReconciler(
            rc.AutoReconciler(), structure="k", time="day", target="units", **settings
        )
        .fit(past)
        .transform(base)
    )
    assert_close(read(out)[["f", "g", "both"]], expected[["f", "g", "both"]])
    out = cli(
        "explain", "in", *K, *more, "--series", "A", "--at", "2024-03-04", "--at-grain", "week"
    )[1]
    assert out.startswith("both: k=A at 2024-03-04 (week) went from")


def test_a_calendar_of_ones_own(cli):
    file = (
        "k,ds,to,f\nA,2024-01-01,2024-01-07,4\n"
        "A,2024-01-08,2024-01-14,5\nA,2024-01-01,2024-01-14,12"
    )
    assert_close(read(cli("run", "in", *OLS, "--end", "to", file=file)[1])["f"], [5, 6, 11])


@pytest.mark.parametrize(("absent", "expected"), [("zero", [5, 5]), ("unknown", [4, 6])])
def test_absent_rows(cli, absent, expected):
    out = cli("run", "in", *OLS, "--absent", absent, file=SHOPS + "A,2,4\n,2,6")[1]
    assert_close(read(out)["f"][3:], expected)


@pytest.mark.parametrize(
    ("flag", "value", "expected"),
    [("--override", 7, [7, 5, 12]), ("--lower", 7, [7, 5, 12]), ("--upper", 3, [3, 7, 10])],
)
def test_columns_of_overrides_and_limits(cli, flag, value, expected):
    file = f"k,ds,f,hand\nA,1,4,{value}\nB,1,5,\n,1,12,"
    assert_close(read(cli("run", "in", *OLS, flag, "hand", file=file)[1])["f"], expected)


def test_explain(cli):
    status, out, _ = cli("explain", "in", *OLS, "--series", "k=B", "--fix", "total", file=SHOPS)
    assert status == 0
    assert out.split("\n")[0] == "f: k=B at 1 went from 5 to 6.5 (+1.5)."
    assert re.findall(r"\+([\d.]+)  (\w+)", out) == [("1", "total"), ("0.5", "limits")]
    assert "total at 1 went" in cli("explain", "in", *K)[1]
    assert "no series 'C'" in cli("explain", "in", *K, "--series", "C")[2]
    assert "no such row" in cli("explain", "in", *K, "--at", "2")[2]


def test_a_missing_structure_is_proposed(cli):
    file = make_retail().base_table.to_csv(index=False)
    status, _, err = cli("run", "in", file=file)
    assert status == 2
    assert "--structure 'region/store * product'" in err
    pivot = (
        "state,city,Jan-24,Feb-24\nNSW,Sydney,1,1\n,Newcastle,1,1\nNSW Total,,2,2\nVIC,Geelong,1,1"
    )
    assert "--structure state/city" in cli("check", "in", file=pivot)[2]


def test_a_doubtful_time_column_is_an_error(cli):
    file = "k,ordered,shipped,f\nA,2024-01-01,2024-01-03,4\n,2024-01-01,2024-01-03,4"
    assert "may be in 'ordered', 'shipped'" in cli("run", "in", *K, file=file)[2]


def test_help_is_grouped(cli):
    out = cli("run", "--help")[1]
    assert re.search(
        r"Overrides and limits:\n +--nonnegative.*--override.*\nOutput:", out, re.DOTALL
    )


def test_forecast_with_statsforecast(cli, tmp_path):
    more = ["--horizon", "14", "--grains", "week", "--coverage", "90", "--report", "report.html"]
    status, out, err = cli("forecast", "in", *K, *more, file=sales().to_csv(index=False, sep=";"))
    assert status == 0
    assert "frequency 'D'" in err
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
