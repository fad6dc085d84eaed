"""A model that works on the whole history, but fails on less of it."""

import numpy as np
import pytest
from base_models import median
from oracle import assert_close
from two_shops import days, model_of, of_shop, shop_forecaster, two_shops

from reconcile.exceptions import FallbackWarning


def needing(n_periods):
    """Return a model that repeats the last value, and refuses a shorter history."""

    def rule(past, h):
        if len(past) < n_periods:
            raise ValueError("lags too long")
        return np.full(h, past[-1])

    return model_of(rule)


def rising(n_days=70):
    return two_shops(days(n_days), 0, A=100.0 + np.arange(n_days), B=50.0 + np.arange(n_days))


def fit(model, table, **settings):
    return shop_forecaster(model, freq="D", **settings).fit(table)


@pytest.mark.parametrize("horizon", [None, 7])
def test_shorter_windows_give_the_models_own_errors(horizon):
    fitted = fit(needing(57), rising(), horizon=horizon)
    errors = fitted._fitted.first.models["day"].errors[:, 1]
    assert np.isnan(errors[:-9]).all()
    assert_close(errors[-9:], [1, 2, 3] * 3)
    summary = fitted.summary()
    assert "backtested up to 3 periods ahead" in summary and "On 9 rows" in summary
    assert "3 windows of 3 periods. The cause: ValueError: lags too long." in summary


def test_the_windows_that_work_are_kept_if_they_are_most():
    summary = fit(needing(35), rising(), horizon=7).summary()
    assert "5 windows of 7 periods" in summary and "On 35 rows" in summary


def test_the_summary_has_the_length_of_the_windows_and_not_the_horizon():
    summary = fit(median, rising()).summary()
    assert "backtested up to 17 periods ahead" in summary and "failed" not in summary


@pytest.mark.parametrize("n_needed", [69, 70])
def test_failure_in_every_window_is_a_warning_with_its_cause(n_needed):
    fitted = fit(needing(n_needed), rising())
    assert "backtested" not in fitted.summary()
    assert "every backtest window. At 3 series, the errors of the mean" in fitted.summary()
    with pytest.warns(FallbackWarning, match="lags too long. Pass a longer history") as caught:
        result = fitted.predict(2)
    assert caught[0].message.untested == ["total", "shop=A", "shop=B"]
    assert caught[0].message.backtest_causes == ["ValueError: lags too long"]
    assert_close(of_shop(result, "A", "base"), [169, 169])


def test_one_series_that_fails_in_every_window_is_named():
    def slow_for_b(table, h, freq):
        is_ready = (table["unique_id"] != "shop=B") | (table["ds"].nunique() == 70)
        return median(table[is_ready], h, freq)

    with pytest.warns(FallbackWarning, match="every backtest window on 1 series") as caught:
        fit(slow_for_b, rising()).predict(1)
    assert caught[0].message.untested == ["shop=B"]


def test_a_fallbacks_errors_do_not_pass_for_the_models_statsforecast():
    from statsforecast import StatsForecast
    from statsforecast.models import HistoricAverage, WindowAverage

    model = StatsForecast([WindowAverage(57)], "D", fallback_model=HistoricAverage())
    fitted = fit(model, rising())
    assert_close(fitted._fitted.first.models["day"].errors[-9:, 1], [29, 30, 31] * 3)
