"""A model that the user has set up does in the forecaster what it does alone."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from base_models import median
from oracle import assert_close
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from two_shops import days, of_shop, shop_forecaster, two_shops

from reconcile import MinTReconciler
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import Smoother
from reconcile.forecasting.models._mlforecast import _lists_numbers

SALES = two_shops(days(60), 3, A=100.0 + 10 * days(60).day_of_week.to_numpy(), B=50)
TOTAL = SALES.groupby("ds", as_index=False)["y"].sum().assign(shop="total")
ALL_SERIES = pd.concat([TOTAL, SALES], ignore_index=True).rename(columns={"shop": "unique_id"})


def daily(model, **settings):
    return shop_forecaster(model, freq="D", horizon=15, **settings)


def lagged(estimator, lags=(1, 7)):
    from mlforecast import MLForecast

    return MLForecast(estimator, "D", lags=list(lags))


def alone(fitted, h):
    with warnings.catch_warnings():
        # mlforecast itself passes pandas 3 a deprecated argument.
        warnings.filterwarnings("ignore", "The copy keyword is deprecated")
        return fitted.predict(h).query("unique_id == 'A'").iloc[:, -1]


def first_two(features):
    return features.iloc[:, :2]


def on_first_two():
    return make_pipeline(FunctionTransformer(first_two), LinearRegression())


def require_answer_as_alone(estimator):
    fitted = daily(lagged(estimator)).fit(SALES)
    expected = alone(lagged(estimator).fit(ALL_SERIES), 3)
    assert_close(of_shop(fitted.predict(3), "A", "base"), expected)
    return fitted.assumptions_.set_index("kind")["subject"].drop("nonnegative").to_dict()


def test_the_keys_come_after_the_models_own_features():
    assert require_answer_as_alone(on_first_two()) == {}


def test_a_pipeline_that_picks_columns_by_position_gets_no_keys():
    picker = make_column_transformer(("drop", [0]), remainder="passthrough")
    recorded = require_answer_as_alone(make_pipeline(picker, LinearRegression()))
    assert recorded == {"no_key_features": "columntransformer__transformers"}


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{"monotonic_cst": [1, 1]}, {"interaction_cst": [{0}, {1}]}])
def test_constraints_of_scikit_learn(setting):
    estimator = HistGradientBoostingRegressor(max_iter=5, **setting)
    assert require_answer_as_alone(estimator) == {"no_key_features": next(iter(setting))}


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        {"monotone_constraints": [1, 1]},
        {"monotone_constraints": "1,1"},
        {"interaction_constraints": [[0], [1]]},
    ],
)
def test_constraints_of_lightgbm(setting):
    lightgbm = pytest.importorskip("lightgbm")
    estimator = lightgbm.LGBMRegressor(n_estimators=5, n_jobs=1, verbose=-1, **setting)
    assert require_answer_as_alone(estimator) == {"no_key_features": next(iter(setting))}


def test_which_settings_may_hold_positions():
    for value in ("(1,0)", "0:1", {0: 1}, np.array([True]), [("a", "drop", slice(2))], [0.5, 1]):
        assert _lists_numbers(value), value
    for value in (3, "l2", "0.5", None, ["lag1"], {"lag1": 1}, []):
        assert not _lists_numbers(value), value


def test_regressors_keep_the_order_of_their_columns():
    seen = []

    def note(features):
        seen.append(list(features))
        return features[["lag1"]]

    day = SALES["ds"].dt.day
    table = SALES.assign(event=np.where(day % 5, "none", "fair"), price=day % 3 + 1.5)
    daily(lagged(make_pipeline(FunctionTransformer(note), LinearRegression()))).fit(table)
    assert seen[0] == ["event", "price", "lag1", "lag7", "shop", "level"]


@pytest.mark.parametrize("as_numpy", [False, True])
def test_a_direct_model_stays_direct_and_goes_on_recursively(as_numpy):
    estimator = LinearRegression() if as_numpy else on_first_two()
    direct = lagged(estimator).fit(ALL_SERIES, max_horizon=3, as_numpy=as_numpy)
    recursive = lagged(estimator).fit(ALL_SERIES)
    base = np.asarray(of_shop(daily(direct).fit(SALES).predict(5), "A", "base"))
    assert_close(base[:3], alone(direct, 3))
    assert_close(base[3:], alone(recursive, 5).iloc[3:])


@pytest.mark.parametrize(
    ("settings", "lost"), [({"weight_col": "w"}, "weight_col"), ({}, "static_features")]
)
def test_a_fit_setting_that_cannot_be_kept_is_named(settings, lost):
    model = lagged(LinearRegression()).fit(ALL_SERIES.assign(w=1.0), **settings)
    with pytest.warns(AssumptionWarning, match=f"fitted with '{lost}',") as caught:
        daily(model).fit(SALES)
    assert caught[0].message.kind == "fit_settings"


def test_a_lag_beyond_the_history_is_named():
    with pytest.raises(ValueError, match="feature 'lag364' needs a longer history than 60 periods"):
        daily(lagged(LinearRegression(), [1, 364])).fit(SALES)


def test_a_feature_beside_a_forecast_is_left_out():
    def untidy(table, h, freq):
        return median(table, h, freq).assign(dow=lambda rows: rows["ds"].dt.day_of_week)

    with pytest.warns(AssumptionWarning, match="untidy returns the column 'dow'"):
        fitted = daily(untidy).fit(SALES)
    assert fitted.assumptions_["kind"].tolist() == ["nonnegative", "not_a_forecast"]
    pd.testing.assert_frame_equal(fitted.predict(3), daily(median).fit(SALES).predict(3))


def test_summary_names_the_combined_models_with_their_weights():
    def two(table, h, freq):
        rows = median(table, h, freq)
        level = rows.pop("f")
        return rows.assign(near=level + 1, far=level - 2)

    steady = two_shops(days(60), 0, A=100, B=50)
    assert "near 80%, far 20%." in daily(two).fit(steady).summary()
    assert re.search(r"Smoother \d+%, f \d+%", daily([Smoother(), median]).fit(SALES).summary())


def test_a_search_as_the_reconciler_sees_only_the_periods_that_have_errors():
    grid = {"covariance": ["ols", "wls"]}
    search = GridSearchCV(MinTReconciler(), grid, cv=TimeSeriesSplit(3), error_score="raise")
    chosen = []
    for names in (["ols", "wls"], ["wls", "ols"]):
        search.set_params(param_grid={"covariance": names})
        summary = daily(median, reconciler=search).fit(SALES).summary()
        chosen += re.findall(r"chose \{'covariance': '(\w+)'", summary)
    assert len(chosen) == 2 and chosen[0] == chosen[1]
    with pytest.raises(TypeError, match="coverage= needs one reconciler"):
        daily(median, reconciler=search, coverage=0.8).fit(SALES)


def test_the_summary_names_the_method_inside_the_intervals():
    model = daily(median, reconciler=MinTReconciler(covariance="wls"), coverage=0.8)
    assert "which adds intervals to MinTReconciler" in model.fit(SALES).summary()


def test_a_covariance_for_the_default_reconciler_is_told_to_name_mint():
    with pytest.raises(ValueError, match=r"reconciler=MinTReconciler\(\)"):
        daily(median).set_params(reconciler__covariance="shr")
