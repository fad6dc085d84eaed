"""The smoothing core, against a loop over single numbers and on histories with a known answer."""

import pickle
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from reconcile.forecasting.smoothing import (
    ErrorModel,
    Places,
    SmoothingState,
    is_filled,
    quantile,
)

SETTINGS = [(0.01, 0), (0.04, 0), (0.15, 0), (0.4, 0), (0.9, 0), (0.1, 0.05), (0.5, 0.1)]
SHAPES = [("none", 0.05), ("factor", 0.05), ("factor", 0.3), ("offset", 0.05), ("offset", 0.3)]
DATES = pd.date_range("2021-01-01", periods=1400)
DAYS = Places(
    DATES.day_of_week.to_numpy()[:, None], np.column_stack([DATES.day - 1, DATES.day_of_year - 1])
)


def cycling(lengths):
    return Places(np.arange(3000)[:, None] % np.array(lengths, dtype=int))


def fitted(values, lengths, horizon, places=None):
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    places = places or cycling(lengths)
    state = SmoothingState(values.shape[1], horizon, lengths, daily=places.days is not None)
    return state.update(values, places)


def forecast(values, lengths, h, places=None):
    places = places or cycling(lengths)
    return fitted(values, lengths, h, places).forecast(h, places.after(len(values)))


def awkward_days(n_periods):
    """Plain, late, gappy, with returns, sparse, launched, all zero, unknown, and shut on a day."""
    rng = np.random.default_rng(0)
    weekday = DAYS.seasons[:n_periods]
    values = rng.poisson(10 + 3 * weekday, (n_periods, 9)).astype(float)
    values[:45, 1] = np.nan
    values[rng.random(n_periods) < 0.2, 2] = np.nan
    values[:, 3] -= 18
    values[:, 4] = rng.poisson(0.1, n_periods)
    values[:60, 5] = 0
    values[:, 6] = 0
    values[:, 7] = np.nan
    values[weekday[:, 0] == 6, 8] = 0
    return values


def loop_shape(history, length, period, kind, floor):
    """The factor and offset of a period, worked out afresh from the whole history."""
    if kind == "none" or len(history) < length:
        return 1, 0

    def cycle_mean(end):
        latest = {t % length: history[t] for t in range(end + 1) if not np.isnan(history[t])}
        return np.mean(list(latest.values()))

    mean = 0
    level = 0
    visits = [t for t in range(period % length, len(history), length) if not np.isnan(history[t])]
    for count, t in enumerate(visits, 1):
        end = t + length // 2
        if t < length:
            end = length - 1
        elif end >= len(history):
            end = t
        mean += max(floor, 1 / count) * (history[t] - mean)
        level += max(floor, 1 / count) * (cycle_mean(end) - level)
    if kind == "offset":
        return 1, mean - level
    if 2 * length * level <= abs(mean):
        return 1, 0
    return max(mean / level, 0.1), 0


def damped(step):
    return sum(0.98**k for k in range(1, step + 1))


def loop_candidate(values, shapes, length, horizon, gain, share, is_seasonal):
    """The last level and trend of one candidate, and its near and far losses."""
    level = values[0]
    trend = 0
    mass = 1
    losses = np.zeros(2)
    trials = {0: (level, 0)}
    for t in range(1, len(values)):
        if t % -(-horizon // 4) == 0:
            trials[t] = (level, trend)
        factor, offset = shapes[t]
        is_known = not np.isnan(values[t])
        trend *= 0.98
        level += trend
        if is_known:
            error = values[t] - offset - level * factor
            far = sum(
                (values[t] - offset - (old + damped(t - origin + 1) * slope) * factor) ** 2
                for origin, (old, slope) in list(trials.items())[-4:]
            )
            losses = losses * (1 - 1 / (6 * horizon)) + [error**2, far]
            mass = (1 - gain) * mass + factor
            level += error / mass
            trend += share * error / mass
        if t == length - 1:
            losses[:] = 0
        if t == length - 1 and is_seasonal:
            level = np.nanmean(values[:length])
            trend = 0
            mass = sum((1 - gain) ** k for k in range(length))
            trials = dict.fromkeys(trials, (level, 0))
    return level, trend, losses


def loop_forecast(values, length, horizon):
    n_periods = len(values)
    results = defaultdict(list)
    for kind, floor in SHAPES:
        shapes = [
            loop_shape(values[:t], length, t, kind, floor) for t in range(n_periods + horizon)
        ]
        for gain, share in SETTINGS:
            level, trend, losses = loop_candidate(
                values, shapes, length, horizon, gain, share, kind != "none"
            )
            path = [
                (level + damped(step) * trend) * factor + offset
                for step, (factor, offset) in enumerate(shapes[n_periods:], 1)
            ]
            results["paths"].append(path)
            results["losses"].append(losses)
    evidence = 1 - (1 - 1 / (6 * horizon)) ** np.isfinite(values[length:]).sum()
    losses = np.array(results["losses"])
    weights = (losses + 1e-6 * losses[: len(SETTINGS)].max(axis=0)) ** (-8 * evidence)
    near, far = (weights / weights.sum(axis=0)).T @ np.array(results["paths"])
    smooth = far + 0.7 ** np.arange(horizon) * (near - far)
    latest = {t % length: value for t, value in enumerate(values) if not np.isnan(value)}
    naive = np.array([latest[(n_periods + step) % length] for step in range(horizon)])
    return smooth + 0.5 * length / n_periods * (naive - smooth)


@pytest.mark.parametrize(("length", "horizon"), [(4, 6), (7, 8), (12, 12)])
def test_forecasts_are_those_of_a_loop_over_single_numbers(length, horizon):
    rng = np.random.default_rng(length)
    periods = np.arange(53)[:, None]
    values = 30 + 0.3 * periods + 8 * np.sin(2 * np.pi * periods / length)
    values = values + rng.normal(0, 2, (53, 3))
    values[[2, 20, 21, 52], 1] = np.nan
    values[:, 2] -= 38
    expected = np.column_stack([loop_forecast(series, length, horizon) for series in values.T])
    assert_allclose(forecast(values, (length,), horizon), expected, rtol=1e-9)


@pytest.mark.parametrize("cuts", [[1, 2, 50], [400], [759], [300, 300, 755]])
def test_updates_equal_a_fit_on_all_rows(cuts):
    values = awkward_days(760)
    whole = fitted(values, (7,), 28, DAYS)
    state = SmoothingState(9, 28, (7,), daily=True)
    for part in np.split(values, cuts):
        state = pickle.loads(pickle.dumps(state.update(part, DAYS.after(state.n_periods))))
    assert_array_equal(state.forecast(40, DAYS.after(760)), whole.forecast(40, DAYS.after(760)))
    for ours, theirs in zip(state.past(), whole.past(), strict=True):
        assert_array_equal(ours, theirs)


def test_past_forecasts_are_those_of_a_fit_up_to_their_origin():
    values = awkward_days(300)
    past = fitted(values, (7,), 28, DAYS).past()
    for row in (0, 17, -1):
        origin = 300 - past.elapsed[row]
        expected = forecast(values[:origin], (7,), 28, DAYS)
        expected[:, np.isnan(values[:origin]).all(axis=0)] = np.nan  # It had not begun.
        assert_allclose(past.forecasts[row], expected, rtol=1e-6)
        followed = values[origin : origin + 28]
        assert_array_equal(past.actual[row, : len(followed)], followed)
        assert np.isnan(past.actual[row, len(followed) :]).all()


def test_a_forecast_does_not_depend_on_h():
    state = fitted(awkward_days(100), (7,), 28, DAYS)
    assert_array_equal(state.forecast(90, DAYS.after(100))[:3], state.forecast(3, DAYS.after(100)))


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_series_alone_and_in_other_units_gets_the_same(scale):
    values = awkward_days(120)
    together = forecast(values, (7,), 28, DAYS)
    deviations = fitted(values, (7,), 28, DAYS).past().error_model().deviations(together)
    assert np.isfinite(deviations).all()
    for column in range(9):
        state = fitted(values[:, column] * scale, (7,), 28, DAYS)
        alone = state.forecast(28, DAYS.after(120))
        assert_allclose(alone[:, 0] / scale, together[:, column], rtol=1e-8, atol=1e-12)
        spread = state.past().error_model().deviations(alone)
        assert_allclose(spread[:, 0] / scale, deviations[:, column], rtol=1e-4)


def test_awkward_series_get_sensible_forecasts():
    result = forecast(awkward_days(400), (7,), 28, DAYS)
    assert_allclose(result.mean(axis=0)[[0, 1, 2, 5]], 19, rtol=0.1)
    assert result[:, 3].min() < 0
    assert 0.03 < result[:, 4].mean() < 0.2
    assert not result[:, 6:8].any()
    assert_array_equal(result[:, 8] == 0, DAYS.seasons[400:428, 0] == 6)


def test_a_season_of_52_weeks():
    values = 100 + 60 * np.sin(2 * np.pi * np.arange(260) / 52)
    assert_allclose(forecast(values[:208], (52,), 52)[:, 0], values[208:], rtol=1e-3)


@pytest.mark.parametrize(("n_months", "least"), [(12, 180), (24, 199)])
def test_one_cycle_shows_the_season(n_months, least):
    values = np.where(np.arange(n_months) % 12 == 0, 200, 100)
    assert least < forecast(values, (12,), 12)[0, 0] < 201


def test_less_than_a_cycle_has_no_season():
    values = [200] + [100] * 10
    assert_allclose(forecast(values, (12,), 12), forecast(values, (), 12))


@pytest.mark.parametrize(("per_hour", "n_days"), [(1, 3), (1, 21), (2, 14), (4, 2)])
def test_shut_hours_are_exactly_zero(per_hour, n_days):
    day = np.repeat(np.where((np.arange(24) >= 8) & (np.arange(24) < 18), 20, 0), per_hour)
    result = forecast(np.tile(day, n_days), (len(day), 7 * len(day)), len(day))
    assert_allclose(result[:, 0], day, rtol=0.02)


def test_hours_have_a_weekly_pattern_too():
    week = np.outer([1, 1, 1, 1, 2, 3, 0], 5 + np.arange(24)).ravel()
    assert_allclose(forecast(np.tile(week, 3), (24, 168), 168)[:, 0], week, rtol=0.01)


@pytest.mark.parametrize("start", ["2024-03-24", "2024-10-20"])
def test_the_season_follows_a_clock_change(start):
    hours = pd.date_range(start, periods=11 * 24, freq="h", tz="Europe/Berlin").hour.to_numpy()
    values = np.where((hours >= 8) & (hours < 18), 20, 2)
    result = forecast(values[:240], (24,), 24, Places(hours[:, None]))
    assert_allclose(result[:, 0], values[240:], rtol=0.02)


def test_days_have_a_yearly_pattern_after_two_years():
    yearly = 100 + 50 * np.sin(2 * np.pi * DAYS.days[:, 1] / 365)
    values = yearly * (1 + 0.1 * DAYS.seasons[:, 0])
    result = fitted(values[:730], (7,), 28, DAYS).forecast(300, DAYS.after(730))
    assert_allclose(result[:, 0], values[730:1030], rtol=0.08)


def test_days_have_a_monthly_pattern():
    values = 100 + 20 * np.cos(2 * np.pi * DAYS.days[:, 0] / 31)
    assert_allclose(forecast(values[:400], (7,), 28, DAYS)[:, 0], values[400:428], rtol=0.05)


@pytest.mark.parametrize("n_periods", [1, 2, 3, 13])
@pytest.mark.parametrize("lengths", [(), (12,)])
@pytest.mark.parametrize("horizon", [1, 12])
def test_the_shortest_histories(n_periods, lengths, horizon):
    values = 10.0 + np.arange(n_periods) % 2
    past = fitted(values, lengths, horizon).past()
    result = forecast(values, lengths, horizon)
    assert_allclose(result, 10.5, atol=0.6)
    assert (past.error_model().deviations(result) > 0).all()
    rows = past.error_rows()
    assert np.isfinite(rows[is_filled(rows)]).all()


@pytest.mark.parametrize(("noise", "walk"), [(1, 0), (0, 1), (1, 0.3)])
def test_deviations_fit_each_step_and_sums_beyond_the_horizon(noise, walk):
    rng = np.random.default_rng(0)
    values = 500 + noise * rng.normal(size=(224, 500))
    values += walk * rng.normal(size=(224, 500)).cumsum(axis=0)
    state = fitted(values[:200], (), 12)
    result = state.forecast(24, cycling(()))
    model = state.past().error_model()
    errors = values[200:] - result
    variances = (model.deviations(result) ** 2).mean(axis=1)
    assert_allclose(np.sqrt(variances), errors.std(axis=1), rtol=0.25)
    variance = (model.deviation_of_sum(result[3:12], first_step=3) ** 2).mean()
    assert_allclose(np.sqrt(variance), errors[3:12].sum(axis=0).std(), rtol=0.25)


def test_the_deviation_of_a_sum_is_that_of_the_dense_covariance():
    model = ErrorModel(*np.array([[4.0], [2.0], [0.5], [0.3]]))
    forecasts = np.array([[3.0], [8.0], [0.0], [5.0], [1.0]])
    steps = np.arange(5)
    unit = 2 * np.eye(5) + 0.5 + 0.3 * np.minimum.outer(steps, steps)
    roots = model.deviations(forecasts)[:, 0] / np.sqrt(np.diag(unit))
    covariance = unit * np.outer(roots, roots)
    assert_allclose(model.deviation_of_sum(forecasts[1:], 1) ** 2, covariance[1:, 1:].sum())


@pytest.mark.parametrize("probability", [0.1, 0.9])
def test_quantiles_are_students_or_the_gammas(probability):
    score = stats.t(5, scale=np.sqrt(0.6)).ppf(probability)
    skewed = stats.gamma(4, scale=1.5).ppf(stats.norm.cdf(score))
    result = quantile(
        probability,
        np.array([[6.0, 6.0, 6.0, 0.0]]),
        np.array([[3.0, 3.0, 3.0, 0.0]]),
        is_nonnegative=np.array([False, True, True, True]),
        is_count=np.array([False, False, True, False]),
    )
    assert_allclose(result, [[6 + 3 * score, skewed, round(skewed), 0]])


def test_places_must_reach_a_horizon_past_the_values():
    with pytest.raises(ValueError, match="3 more for the horizon"):
        SmoothingState(1, 3, (4,)).update(np.ones((8, 1)), Places(np.zeros((8, 1), dtype=int)))
