"""What other libraries' models really do: their errors, their failures, and their dates."""

import pickle
import warnings
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from base_models import median
from oracle import assert_close
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from two_shops import days, of_shop, shop_forecaster, two_shops

import reconcile as rc
from reconcile.exceptions import FallbackWarning
from reconcile.forecasting import Smoother
from reconcile.forecasting.models._backtested_errors import Growth

Z_90 = 1.6449


def daily(model, **settings):
    return shop_forecaster(model, freq="D", **settings)


def widths(result, shop):
    return of_shop(result, shop, "forecast-hi-90") - of_shop(result, shop, "forecast-lo-90")


def random_walks(count, n_days):
    steps = np.random.default_rng(1).standard_normal((count, n_days))
    return two_shops(days(n_days), 0, **{f"S{i}": 100 + steps[i].cumsum() for i in range(count)})


def counting(calls):
    def model(table, h, freq):
        calls.append(h)
        return median(table, h, freq)

    return model


def test_a_function_is_backtested_in_fit_and_called_once_in_predict():
    calls = []
    fitted = daily(counting(calls)).fit(two_shops(days(140)))
    assert calls == [28] * 3
    calls.clear()
    fitted.predict(7)
    assert calls == [7]
    assert "backtested up to 28 periods ahead" in fitted.summary()


def test_predict_learns_no_weights_unless_the_reconciler_has_changed(monkeypatch):
    table = two_shops(days(140))
    fitted = pickle.loads(pickle.dumps(daily(median).fit(table)))
    with monkeypatch.context() as patched:
        patched.setattr(rc.AutoReconciler, "learn", None)
        fitted.predict(3)
    expected = daily(median, coverage=0.9).fit(table).predict(3)
    pd.testing.assert_frame_equal(fitted.set_params(coverage=0.9).predict(3), expected)


@pytest.mark.parametrize("grains", [None, "week"])
def test_a_date_has_one_forecast_from_mlforecast(grains):
    from mlforecast import MLForecast

    model = MLForecast(DecisionTreeRegressor(max_depth=4, random_state=0), "D", lags=[1, 2])
    fitted = daily(model, grains=grains).fit(random_walks(3, 280))
    first_weeks = [fitted.predict(h).query("ds < '2024-10-14'")["forecast"] for h in (7, 14, 45)]
    assert_close(first_weeks[1], first_weeks[0])
    assert_close(first_weeks[2], first_weeks[0])


@pytest.mark.filterwarnings("ignore:Every residual is zero")
@pytest.mark.parametrize("dates", [days(60), pd.RangeIndex(60), days(60).tz_localize("Asia/Tokyo")])
def test_a_function_may_return_the_history_before_the_future(dates):
    def line(table, h, freq):
        ahead = table.groupby("unique_id").tail(1)
        step = pd.Timedelta(days=1) if freq == "D" else 1
        later = [ahead.assign(ds=ahead["ds"] + step * k, f=ahead["y"] + k) for k in range(1, h + 1)]
        return pd.concat([table.assign(f=table["y"]), *(rows.assign(y=np.nan) for rows in later)])

    table = pd.DataFrame({"ds": dates, "y": np.arange(60.0)})
    freq = 1 if isinstance(dates, pd.RangeIndex) else "D"
    result = rc.ReconciledForecaster(line, structure=None, freq=freq).fit(table).predict(2)
    assert_close(result["base"], [60, 61])


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_a_date_that_a_function_skips_is_not_filled_by_the_next():
    def skipping(table, h, freq):
        result = median(table, h + 1, freq).assign(f=7.0)
        return result[(result["unique_id"] != "shop=B") | (result["ds"] != "2024-03-01")]

    with pytest.warns(FallbackWarning, match="shop=B"):
        result = daily(skipping).fit(two_shops(days(60))).predict(2)
    assert of_shop(result, "B", "base") == pytest.approx([50, 7], abs=0.5)


@pytest.mark.filterwarnings("ignore:Every residual is zero")
@pytest.mark.parametrize("start", ["2024-07-01", "2023-12-04"])
def test_weekdays_of_mlforecast_hold_across_a_change_of_clocks(start):
    from mlforecast import MLForecast

    dates = pd.date_range(start, periods=126, tz="Europe/Berlin")
    level = 100.0 + 10 * dates.day_of_week.to_numpy()
    model = MLForecast(DecisionTreeRegressor(), "D", date_features=[weekday])
    result = daily(model).fit(two_shops(dates[:112], 0, A=level[:112], B=50)).predict(14)
    assert_close(of_shop(result, "A", "base"), level[112:])


def weekday(dates):
    return dates.day_of_week


def test_fitted_values_without_their_season_are_not_errors():
    from statsforecast.models import AutoTheta

    is_open = days(210).day_of_week != 6
    table = two_shops(days(210), 5, A=100 * is_open, B=50 * is_open)
    result = daily(AutoTheta(7), coverage=0.9).fit(table).predict(6)
    assert widths(result, None) == pytest.approx(2 * Z_90 * 5 * 2**0.5, rel=0.3)


@pytest.mark.parametrize("name", ["Theta", "LocalLevel"])
def test_start_up_values_are_not_errors(name):
    from statsforecast import models

    if not hasattr(models, name):
        pytest.skip("This statsforecast does not have it.")
    result = daily(getattr(models, name)(), coverage=0.9).fit(random_walks(9, 150)).predict(1)
    assert widths(result, None) == pytest.approx(2 * Z_90 * 3, rel=0.2)


@pytest.mark.parametrize("h", [6, 12, 16])
def test_conformal_intervals_of_another_length_still_grow(h):
    from statsforecast.models import Naive
    from statsforecast.utils import ConformalIntervals

    model = Naive(prediction_intervals=ConformalIntervals(h=12))
    result = daily(model, coverage=0.9).fit(random_walks(9, 200)).predict(h)
    expected = 2 * Z_90 * np.sqrt(np.arange(1, h + 1))
    assert widths(result, "S0") == pytest.approx(expected, rel=0.25)


def test_a_fit_that_looks_ahead_is_found_under_any_name():
    from statsforecast.models import HistoricAverage

    class Flattering(HistoricAverage):
        def fit(self, y, X=None):
            self.seen = y
            return super().fit(y, X)

        def predict_in_sample(self, level=None):
            return {"fitted": (3 * self.seen + self.seen.mean()) / 4}

    table = two_shops(days(200), 4)
    assert "backtested" not in daily(HistoricAverage()).fit(table).summary()
    result = daily(Flattering(), coverage=0.9).fit(table).predict(1)
    assert widths(result, "A") == pytest.approx(2 * Z_90 * 4, rel=0.2)


def test_a_regression_that_overfits_is_backtested():
    from statsforecast.models import SklearnModel

    table = two_shops(days(200), 4).assign(x=np.random.default_rng(2).uniform(size=400))
    assert "backtested" not in daily(SklearnModel(LinearRegression())).fit(table).summary()
    assert "backtested" in daily(SklearnModel(DecisionTreeRegressor())).fit(table).summary()


def test_the_models_of_a_list_are_weighted_by_errors_of_one_kind():
    def last(table, h, freq):
        return median(table.groupby("unique_id").tail(1), h, freq)

    # On a random walk the last value is best, though its errors 28 days ahead are far larger than
    # those of any model one day ahead.
    table = random_walks(6, 200)
    alone = [daily(model).fit(table).predict(28)["base"] for model in (last, Smoother())]
    combined = daily([last, Smoother()]).fit(table).predict(28)["base"]
    share_of_last = (combined - alone[1]) / (alone[0] - alone[1])
    assert 0.4 < share_of_last.median() < 0.8


@pytest.mark.parametrize("power", [0, 1])
def test_the_growth_of_errors(power):
    noise = 3 * np.random.default_rng(0).standard_normal((4, 28, 200))
    errors = noise.cumsum(axis=1) if power else noise
    errors[:2, :, 0] = np.nan
    errors[:, :, 1] = 0
    deviations = np.sqrt((Growth.of(errors).deviations(40)[:, 2:] ** 2).mean(axis=1))
    assert deviations == pytest.approx(3 * np.arange(1, 41) ** (power / 2), rel=0.12)


@pytest.mark.parametrize("differences", [[], [7]])
def test_one_short_series_costs_mlforecast_only_that_series(differences):
    from mlforecast import MLForecast
    from mlforecast.target_transforms import Differences

    level = 100.0 + 10 * days(140).day_of_week.to_numpy()
    table = two_shops(days(140), A=level, B=1).query("shop == 'A' or ds > '2024-05-15'")
    transforms = [Differences(differences)] if differences else None
    model = MLForecast(LinearRegression(), "D", lags=[1, 7], target_transforms=transforms)
    with warnings.catch_warnings(action="ignore"), pytest.raises((TypeError, ValueError)) as own:
        deepcopy(model).fit(table.rename(columns={"shop": "unique_id"})).predict(7)
    first_words = " ".join(str(own.value).split()[:4])
    with pytest.warns(FallbackWarning, match=f"cause: {own.typename}: {first_words}") as caught:
        result = daily(model).fit(table).predict(7)
    assert caught[0].message.failed == ["shop=B"]
    assert of_shop(result, "A", "base") == pytest.approx(level[:7], abs=3)
    assert_close(of_shop(result, "B", "base"), [table["y"].iloc[-4:].mean()] * 7)


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_a_function_that_fails_on_one_series_still_sees_all_the_others():
    def pooled(table, h, freq):
        if "shop=S3" in set(table["unique_id"]):
            raise KeyError("no such shop")
        return median(table, h, freq).assign(f=table["unique_id"].nunique())

    with pytest.warns(FallbackWarning, match="1 series .*S3.*KeyError: 'no such shop'"):
        result = daily(pooled).fit(random_walks(5, 12)).predict(1)
    assert of_shop(result, "S0", "base") == 5


def test_a_function_that_always_fails_is_not_tried_on_every_series():
    calls = []

    def broken(table, h, freq):
        calls.append(h)
        raise NameError("typo")

    with pytest.raises(NameError, match="typo"):
        daily(broken).fit(random_walks(200, 4)).predict(1)
    assert len(calls) < 50


def test_failure_on_every_series_is_the_models_own_error():
    from statsforecast.models import Naive, NaNModel, WindowAverage

    table = two_shops(days(60))
    with pytest.raises(TypeError) as own:
        WindowAverage("7").fit(table["y"].to_numpy())
    for model in (WindowAverage("7"), [Naive(), WindowAverage("7")]):
        with pytest.raises(TypeError) as ours:
            daily(model).fit(table)
        assert str(ours.value) == str(own.value)
    with pytest.raises(ValueError, match="not a finite number"):
        daily(NaNModel()).fit(table)


def test_the_fallback_model_stands_in():
    from statsforecast import StatsForecast
    from statsforecast.models import Naive, WindowAverage

    table = two_shops(days(60))
    model = StatsForecast([WindowAverage("7")], "D", fallback_model=Naive())
    with pytest.warns(FallbackWarning, match="fallback_model stands in. The cause: TypeError"):
        result = daily(model).fit(table).predict(2)
    assert_close(of_shop(result, "B", "base"), [table["y"].iloc[-1]] * 2)


@pytest.mark.filterwarnings("ignore:invalid escape sequence")
def test_a_search_of_mlforecast_is_refused():
    from mlforecast.auto import AutoLinearRegression, AutoMLForecast

    search = AutoMLForecast([AutoLinearRegression()], "D", season_length=7)
    with pytest.raises(TypeError, match="pass one of its models_"):
        daily(search).fit(two_shops(days(60)))


def test_row_numbers_and_quantiles_beside_a_forecast_are_no_models():
    def untidy(table, h, freq):
        return median(table, h, freq).assign(p10=0.0, p90=500.0).reset_index()

    table = two_shops(days(60))
    assert_close(*(daily(model).fit(table).predict(2)["base"] for model in (untidy, median)))


@pytest.mark.parametrize("form", ["MNA", "MMN"])  # The second has simulated intervals.
def test_a_models_own_intervals_are_kept_and_give_a_date_one_forecast(form):
    from statsforecast.models import AutoETS

    level = 100.0 + 20 * days(140).day_of_week.to_numpy()
    noise = np.random.default_rng(0).lognormal(0, 0.05, (2, 140))
    table = two_shops(days(140), 0, A=level * noise[0], B=level * noise[1])
    model = AutoETS(7, model=form, damped=False)
    fitted = daily(model, reconciler=rc.MinTReconciler(rescale=True), coverage=0.9).fit(table)
    week = fitted.predict(7)
    assert_close(of_shop(fitted.predict(40), "A")[:7], of_shop(week, "A"))
    if form == "MNA":  # They grow with the level, which measured ones would not.
        assert widths(week, "A")[6] > 1.3 * widths(week, "A")[0]


@pytest.mark.parametrize("settings", [{}, {"grains": "week"}, {"target": ["y", "z"]}])
@pytest.mark.parametrize("model", [median, Smoother()])
def test_the_summary_follows_a_reconciler_that_is_set_after_the_fit(model, settings):
    table = two_shops(days(42)).assign(z=lambda rows: rows["y"] ** 2)
    reconciler = rc.AutoReconciler(candidates=["ols", "struc"])
    fitted = daily(model, reconciler=rc.BottomUpReconciler(), **settings).fit(table)
    expected = daily(model, reconciler=reconciler, **settings).fit(table).summary()
    assert fitted.set_params(reconciler=reconciler).summary() == expected


@pytest.mark.parametrize("model", [median, [Smoother(), median]])
def test_a_parameter_of_a_model_without_set_params(model):
    with pytest.raises(ValueError, match="'forecaster__order' cannot be set.* list the models"):
        daily(model).set_params(forecaster__order=(1, 0, 0))
