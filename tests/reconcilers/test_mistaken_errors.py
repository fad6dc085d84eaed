"""Forecasts that are given to `fit` in the place of past errors."""

import dask.array as da
import numpy as np
import pytest
from oracle import TOTAL, assert_close

from reconcile import AutoReconciler, BiasCorrector, BottomUpReconciler, MinTReconciler
from reconcile._steps import History, trusting_errors, warn_unless_errors
from reconcile.exceptions import UnreliableWarning

NOISE = np.random.default_rng(0).normal(size=(100, 3))
FORECASTS = [90, 40, 50] + 10 * NOISE
BASE = [12, 4, 5]


@pytest.mark.parametrize("sign", [1, -1])
def test_forecasts_alone_get_one_warning_and_are_still_taken_for_errors(sign):
    table = sign * FORECASTS
    table[:5, 1] = np.nan
    with pytest.warns(UnreliableWarning, match=r"fit\(forecasts, actuals\)") as caught:
        fitted = MinTReconciler(TOTAL, "wls").fit(table)
    assert [warning.message.kind for warning in caught] == ["not_residuals"]
    variances = np.nanmean(table**2, axis=0)
    assert_close(fitted.transform(BASE), BASE + 3 * variances / variances.sum() * [-1, 1, 1])


@pytest.mark.parametrize(
    "errors",
    [
        NOISE,
        NOISE + 2,
        NOISE + np.array([9, 9, 0]),
        NOISE + np.array([9, 9, -9]),
        np.abs(NOISE),
        FORECASTS[:10],
    ],
)
def test_biased_or_few_errors_get_no_warning(errors, recwarn):
    MinTReconciler(TOTAL, "wls").fit(errors)
    assert not recwarn.list


def test_no_warning_where_the_table_does_no_harm_or_is_our_own(recwarn):
    BottomUpReconciler(TOTAL).fit(FORECASTS)
    MinTReconciler(TOTAL, "ols").fit(FORECASTS)
    with trusting_errors():
        MinTReconciler(TOTAL).fit(FORECASTS)
    assert not recwarn.list


def test_auto_warns_too_but_a_step_that_corrects_bias_does_not():
    with pytest.warns(UnreliableWarning, match="looks like forecasts"):
        AutoReconciler(TOTAL).fit(FORECASTS)
    BiasCorrector().fit(FORECASTS)


def test_a_dask_array_is_not_computed(recwarn):
    computed = []
    lazy = da.from_array(FORECASTS).map_blocks(computed.append, meta=FORECASTS[:0])
    warn_unless_errors(History(lazy))
    assert not computed
    assert not recwarn.list


def test_a_few_small_series_that_cross_zero_do_not_hide_forecasts():
    table = np.random.default_rng(0).normal([50] * 10 + [1] * 2, [5] * 10 + [1] * 2, (60, 12))
    with pytest.warns(UnreliableWarning, match="looks like forecasts"):
        warn_unless_errors(History(table))


@pytest.mark.parametrize("estimator", [MinTReconciler(TOTAL, "wls"), AutoReconciler(TOTAL)])
def test_one_night_of_forecasts_given_to_partial_fit_gets_a_warning(estimator):
    estimator.fit(NOISE).partial_fit(2 * np.abs(NOISE[:1]))
    with pytest.warns(UnreliableWarning, match=r"partial_fit\(forecasts, actuals\)"):
        estimator.partial_fit(FORECASTS[:1])


@pytest.mark.parametrize("estimator", [MinTReconciler(TOTAL, "wls"), AutoReconciler(TOTAL)])
@pytest.mark.parametrize("n_nights", [1, 30])
def test_a_missed_holiday_does_not_hide_forecasts_given_to_partial_fit(estimator, n_nights):
    errors = 0.2 * NOISE
    errors[0] = -0.6 * FORECASTS[0]
    with pytest.warns(UnreliableWarning, match=r"partial_fit\(forecasts, actuals\)"):
        estimator.fit(errors).partial_fit(FORECASTS[:n_nights])
