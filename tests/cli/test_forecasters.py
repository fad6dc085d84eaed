"""`reconcile forecast` with other base models, several cores, and a backtest."""

import io
import sys

import pandas as pd
import pytest
from oracle import assert_close
from two_shops import days, two_shops

import reconcile as rc
from reconcile.forecasting import Smoother

SALES = two_shops(days(140), 5).round({"y": 2})
FORECAST = ["forecast", "in", "--structure", "shop", "--horizon", "7"]


def forecast(cli, *arguments):
    return cli(*FORECAST, *arguments, file=SALES.to_csv(index=False))


def in_python(model=None, **settings):
    return rc.ReconciledForecaster(model, structure="shop", freq="D", **settings).fit(SALES)


@pytest.mark.parametrize("grains", [None, "week"])
def test_named_models_of_statsforecast_are_combined(cli, grains):
    from statsforecast.models import Naive, SeasonalNaive

    arguments = ["--forecaster", "SeasonalNaive", "--forecaster", "smoother", "--jobs", "1"]
    models = [SeasonalNaive(7), Smoother()]
    if grains:
        arguments = ["--forecaster", "naive", "--grains", grains]
        models = Naive()
    status, output, _ = forecast(cli, *arguments)
    assert status == 0
    expected = in_python(models, grains=grains).predict(7)["forecast"]
    assert_close(pd.read_csv(io.StringIO(output))["forecast"], expected, 1e-6)


def test_a_backtest_goes_to_standard_error(cli):
    status, output, messages = forecast(cli, "--backtest", "2")
    assert status == 0 and output == forecast(cli)[1]
    table = in_python().backtest(7, 2).to_string(index=False, float_format="%.3f")
    assert table in messages


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--forecaster", "thetta"], "Did you mean 'theta'?"),
        (["--forecaster", "ets"], "its extra `forecast`"),
        (["--forecaster", "someone/model"], "its extra `pretrained`"),
        (["--jobs", "0"], "--jobs must be"),
        (["--backtest", "0"], "--backtest must be"),
        (["--backtest", "20"], "20 windows of 7 leave too few"),
    ],
)
def test_mistakes_are_named(cli, monkeypatch, arguments, message):
    for package in ("statsforecast", "chronos"):
        monkeypatch.setitem(sys.modules, package, None)
    status, output, messages = forecast(cli, *arguments)
    assert (status, output) == (2, "")
    assert message in messages and "Internal" not in messages
