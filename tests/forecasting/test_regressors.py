"""Regressors of every type reach the models, and `future` is checked against the fit."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from base_models import median
from oracle import assert_close
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from two_shops import assumed, days, of_shop, shop_forecaster, two_shops

import reconcile as rc
from benchmarks import real_data

DATES = days(124)
IS_ON = (np.arange(124) % 4 == 1) & (np.arange(124) % 20 != 5)
SPELLINGS = {
    "boolean": lambda is_on: is_on,
    "nullable": lambda is_on: is_on.astype("boolean"),
    "objects": lambda is_on: is_on.astype(object),
    "text": lambda is_on: is_on.map({True: "TV", False: "off"}),
    "null or text": lambda is_on: is_on.map({True: "TV", False: None}),
    "category": lambda is_on: is_on.astype(int).astype("category"),
}


def daily(model, **settings):
    return shop_forecaster(model, freq="D", **settings)


def promotions(spelling="boolean"):
    """Return 120 days on which A is 100 + 50 · promo and B has none, and the next 4 days."""
    table = two_shops(DATES, A=100 + 50 * IS_ON, B=50)
    is_on = (table["shop"] == "A") & np.tile(IS_ON, 2)
    table["promo"] = SPELLINGS[spelling](is_on)
    is_past = table["ds"] < DATES[120]
    return table[is_past], table[~is_past].drop(columns="y")


def spy(seen):
    def model(table, h, freq, X_df):
        seen[freq] = (table, X_df)
        return median(table, h, freq)

    return model


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("library", ["statsforecast", "mlforecast"])
def test_a_promotion_in_any_spelling(library, spelling):
    from mlforecast import MLForecast
    from statsforecast.models import ARIMA

    model = ARIMA((0, 0, 0)) if library == "statsforecast" else MLForecast(LinearRegression(), "D")
    past, future = promotions(spelling)
    fitted = pickle.loads(pickle.dumps(daily(model).fit(past)))
    result = fitted.predict(4, future)
    tolerance = 0.5 if library == "statsforecast" else 9  # One slope serves the total too.
    assert of_shop(result, "A", "base") == pytest.approx([100, 150, 100, 100], abs=tolerance)
    assert of_shop(result, "B", "base") == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize("spelling", ["boolean", "null or text"])
def test_polars_gives_the_same_regressors(spelling):
    seen = {}
    past, future = promotions(spelling)
    daily(spy(seen)).fit(past).predict(4, future)
    expected = seen["D"][1]
    daily(spy(seen)).fit(pl.from_pandas(past)).predict(4, pl.from_pandas(future))
    pd.testing.assert_frame_equal(seen["D"][1], expected, check_dtype=False)


@pytest.mark.parametrize("name", ["MSTL", pytest.param("AutoMFLES", marks=pytest.mark.long)])
def test_a_model_takes_regressors_whatever_its_flag_says_statsforecast(name):
    from statsforecast import StatsForecast
    from statsforecast.models import ARIMA, MSTL, AutoMFLES

    model = MSTL(7, trend_forecaster=ARIMA((0, 0, 0))) if name == "MSTL" else AutoMFLES(7)
    past, future = (table.astype({"promo": float}) for table in promotions())
    own = StatsForecast([model], "D").forecast(
        4, past.query("shop == 'A'"), X_df=future.query("shop == 'A'"), id_col="shop"
    )
    result = daily(model).fit(past).predict(4, future)
    assert_close(of_shop(result, "A", "base"), own.iloc[:, -1], 1e-5)


def test_a_model_that_takes_none_needs_no_future_statsforecast():
    from statsforecast.models import MSTL, Naive

    for model in (Naive(), MSTL(7)):
        fitted = daily(model).fit(promotions("text")[0])
        assert assumed(fitted, "regressors_ignored")["subject"] == "promo"
        assert len(fitted.predict(1)) == 3


class Recording(BaseEstimator):
    """A regressor that keeps the features of its last fit."""

    features = None

    def fit(self, X, y):
        Recording.features = Recording.features if Recording.features is not None else X
        return self

    def predict(self, X):
        return np.ones(len(X))


def test_mlforecast_gets_the_keys_and_the_level_statsforecast():
    from mlforecast import MLForecast

    past = promotions("text")[0].assign(region="N", level=3.0)
    past = pd.concat([past, past.query("shop == 'B'").assign(region="S", shop="C")])
    Recording.features = None
    daily(MLForecast(Recording(), "D"), structure="region/shop").fit(past)
    features = Recording.features
    assert list(features) == ["promo", "level", "region", "shop", "level_"]
    assert set(features["shop"]) == {"(all)", "A", "B", "C"}
    assert set(features["promo"]) == {0, 1 / 3, 1 / 2, 1}
    assert features["level_"].dtype == "category" and features["level_"].nunique() == 3


@pytest.mark.parametrize("kind", [LinearRegression, HistGradientBoostingRegressor])
def test_the_keys_alone_tell_the_series_apart_statsforecast(kind):
    from mlforecast import MLForecast

    result = daily(MLForecast(kind(), "D"), horizon=30).fit(two_shops(days(120))).predict(1)
    assert result["base"].tolist() == pytest.approx([150, 100, 50], abs=0.5)


def test_a_model_of_a_fixed_set_of_features_gets_no_keys_statsforecast():
    from mlforecast import MLForecast

    class OneFeature(LinearRegression):
        def fit(self, X, y):
            assert X.shape[1] == 1
            return super().fit(X, y)

    result = daily(MLForecast(OneFeature(), "D", lags=[1])).fit(two_shops(days(60))).predict(1)
    assert result["base"].tolist() == pytest.approx([150, 100, 50], abs=2)


def test_sums_and_weeks_take_means_and_shared_values():
    seen = {}
    table = two_shops(days(77)).assign(price=np.repeat([2.0, 4.0], 77))
    table["promo"] = (table["shop"] == "A") & (table["ds"].dt.day_of_week == 0)
    table["month"] = table["ds"].dt.strftime("%b")
    table.loc[table["month"] == "Mar", "month"] = "Feb"
    past = table[table["ds"] < "2024-03-11"]
    daily(spy(seen), grains="week").fit(past).predict(7, table.drop(columns="y"))
    by_day = seen["D"][0].query("unique_id == 'total'")
    assert by_day["promo"].tolist()[:2] == [0.5, 0] and set(by_day["price"]) == {3}
    assert by_day["month"].tolist()[30:32] == ["Jan", "Feb"]
    by_week = seen["W-MON"][0].query("unique_id == 'shop=A'")
    assert_close(by_week["promo"], [1 / 7] * 10)
    assert by_week["month"].tolist()[3:6] == ["Jan", "(mixed)", "Feb"]


def test_a_function_that_wants_numbers_gets_shares():
    seen = {}

    def numeric(table, h, freq, X_df):
        X_df.iloc[:, 2:].astype(float)
        return spy(seen)(table, h, freq, X_df)

    past, future = promotions("text")
    daily(numeric).fit(past).predict(4, future)
    assert seen["D"][1]["promo_TV"].tolist() == [0, 0.5, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0]


def test_an_absent_row_takes_a_holiday_from_the_other_series():
    seen = {}
    table = two_shops(days(60)).assign(holiday=lambda rows: rows["ds"].dt.day == 10)
    daily(spy(seen), absent="zero").fit(table.drop(index=10))
    assert seen["D"][0].query("unique_id == 'shop=A'")["holiday"].tolist()[9:11] == [1, 0]


@pytest.mark.parametrize("spelling", ["boolean", "text"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[rows["ds"] == DATES[121]], "'shop=A', 'shop=B' on 2024-04-30"),
        (lambda rows: rows.replace({"shop": {"B": "b"}}), "'shop=B' on 2024-04-30.*'shop=b'"),
        (lambda rows: rows[:-1], "'shop=B' on 2024-05-03"),
        (lambda rows: pd.concat([rows, rows[1:2].assign(shop="B")]), "'shop=B' on 2024-05-01"),
        (lambda rows: rows.assign(ds=rows["ds"] + pd.Timedelta(days=9)), "Check its dates"),
    ],
)
def test_a_faulty_future_names_the_regressor_the_series_and_the_date(spoil, message, spelling):
    past, future = promotions(spelling)
    fitted = daily(spy({}), horizon=30).fit(past)
    with pytest.raises(ValueError, match=f"'promo' for .*{message}"):
        fitted.predict(4, spoil(future))


def test_a_category_that_the_history_lacks_is_refused():
    past, future = promotions("text")
    with pytest.raises(ValueError, match="'tv' of 'promo' on 2024-05-01.*'TV', 'off'"):
        daily(spy({})).fit(past).predict(4, future.replace({"promo": {"TV": "tv"}}))


def test_a_regressor_that_never_changes_needs_no_future():
    seen = {}
    table = two_shops(days(60)).assign(
        size=np.repeat([2, 4], 60), manager=np.repeat(["X", "Y"], 60)
    )
    fitted = daily(spy(seen)).fit(table)
    fitted.predict(1)
    assert seen["D"][1]["size"].tolist() == [3, 2, 4]
    assert seen["D"][1]["manager"].tolist() == ["(mixed)", "X", "Y"]
    larger = pd.DataFrame({"shop": ["B"], "ds": "2024-03-01", "size": 8})
    fitted.predict(1, larger)
    assert seen["D"][1]["size"].tolist() == [5, 2, 8]
    with pytest.raises(ValueError, match="'shop=b' are those of no series"):
        fitted.predict(1, larger.assign(shop="b"))


@pytest.mark.parametrize("as_table", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_future_with_some_keys_holds_for_all_their_series(as_table):
    seen = {}
    table = pd.concat(promotions()[0].assign(item=item) for item in "xy")
    daily(spy(seen), structure="shop * item").fit(table).predict(4, as_table(promotions()[1]))
    on_the_day = seen["D"][1].set_index(["ds", "unique_id"])["promo"][DATES[121]]
    assert on_the_day[["total", "shop=A/item=y", "shop=B/item=x"]].tolist() == [0.5, 1, 0]


@pytest.mark.filterwarnings("ignore:.*have stopped selling")
def test_a_closed_series_needs_no_future():
    past, future = promotions()
    fitted = daily(spy({})).fit(past.query("shop == 'A' or ds < '2024-03-01'"))
    assert not of_shop(fitted.predict(4, future.query("shop == 'A'")), "B").any()


def test_update_with_a_new_category_equals_a_fit_statsforecast():
    from statsforecast.models import ARIMA

    past, future = promotions("text")
    past.loc[(past["promo"] == "TV") & (past["ds"] > "2024-04-01"), "promo"] = "Radio"
    model = daily(ARIMA((0, 0, 0)))
    updated = clone(model).fit(past.query("ds < '2024-04-01'"))
    updated.update(past.query("ds >= '2024-04-01'"))
    pd.testing.assert_frame_equal(updated.predict(4, future), model.fit(past).predict(4, future))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")
@pytest.mark.parametrize(
    ("name", "structure", "freq", "regressor"),
    [("beverages", "agency * sku", "MS", "price"), ("walmart", "store * dept", "W-FRI", "holiday")],
)
def test_a_regression_on_real_data_is_that_of_statsforecast(
    data_folder, name, structure, freq, regressor
):
    from statsforecast import StatsForecast
    from statsforecast.models import SklearnModel

    keys = structure.split(" * ")
    table = pd.read_csv(real_data.FOLDER / name / "series.csv.gz", parse_dates=["date"])
    table = table[[*keys, "date", "y", regressor]]
    dates = np.sort(table["date"].unique())
    table = table[table.groupby(keys)["y"].transform("size") == len(dates)]
    past = table[table["date"] < dates[-6]]
    future = table[table["date"] >= dates[-6]].drop(columns="y")
    model = SklearnModel(LinearRegression())
    ours = rc.ReconciledForecaster(model, structure=structure, freq=freq, time="date", closed=False)
    result = ours.fit(past).predict(6, future)

    def as_nixtla(rows):
        rows = rows.assign(unique_id=rows[keys[0]].astype(str) + "/" + rows[keys[1]].astype(str))
        return rows.drop(columns=keys).rename(columns={"date": "ds"})

    as_numbers = {regressor: float}
    own = StatsForecast([model], freq).forecast(
        6, as_nixtla(past).astype(as_numbers), X_df=as_nixtla(future).astype(as_numbers)
    )
    both = own.merge(as_nixtla(result.dropna(subset=keys)), validate="one_to_one")
    assert len(both) == len(own) > 1000
    assert both["base"].to_numpy() == pytest.approx(both["LinearRegression"], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("spelling", ["boolean", "null or text"])
def test_a_promotion_is_not_carried_into_absent_rows(spelling):
    seen = {}
    past, future = promotions(spelling)
    daily(spy(seen), absent="zero").fit(past.drop(index=2)).predict(4, future)
    promo = seen["D"][0].query("unique_id == 'shop=A'")["promo"].tolist()
    assert promo[0] == promo[2] != promo[1]


def test_a_left_join_leaves_null_for_false():
    seen = {}
    past, future = (
        table.assign(promo=table["promo"].map({True: True, False: None})) for table in promotions()
    )
    fitted = daily(spy(seen)).fit(past)
    fitted.predict(4, future)
    assert seen["D"][1]["promo"].tolist() == [0, 0.5, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    assert assumed(fitted, "regressor_gaps")["subject"] == "promo"
    fitted.predict(1, future.assign(promo=None))
    assert seen["D"][1]["promo"].tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="no value of 'promo' for 'shop=B'"):
        fitted.predict(4, future.query("shop == 'A'"))


def test_a_closed_series_leaves_the_regressors_of_its_sums():
    seen = {}
    table = two_shops(days(60)).assign(price=np.repeat([2.0, 20.0], 60))
    daily(spy(seen), closed=["shop=B"]).fit(table).predict(1)
    assert set(seen["D"][0]["price"]) == set(seen["D"][1]["price"]) == {2}


def test_a_regressor_may_be_called_grain_and_zones_must_agree():
    seen = {}
    past, future = (table.rename(columns={"promo": "grain"}) for table in promotions())
    fitted = daily(spy(seen)).fit(past)
    fitted.predict(2, future)
    assert seen["D"][1]["grain"].tolist() == [0, 0.5, 0, 1, 0, 0]
    with pytest.raises(ValueError, match="mind their time zone"):
        fitted.predict(2, future.assign(ds=future["ds"].dt.tz_localize("UTC")))


@pytest.mark.parametrize("spelling", ["text", "null or text", "category"])
def test_mlforecast_gets_any_flag_as_it_gets_a_boolean_statsforecast(spelling):
    from mlforecast import MLForecast

    features = []
    for table in (promotions()[0], promotions(spelling)[0]):
        Recording.features = None
        daily(MLForecast(Recording(), "D")).fit(table)
        features.append(Recording.features)
    pd.testing.assert_frame_equal(*features)


def test_no_unused_category_is_handed_over_and_the_future_keeps_the_codes():
    seen = {}
    table = two_shops(days(62))
    table["day"] = np.where(table["ds"].dt.day == 9, "holiday", "normal")
    past, future = table[table["ds"] < "2024-03-01"], table.drop(columns="y")
    fitted = daily(spy(seen)).fit(past)
    fitted.predict(2, future)
    for given in seen["D"]:
        assert list(given["day"].cat.categories) == ["holiday", "normal"]
    fitted.predict(1, future.assign(day=np.where(future["shop"] == "A", "holiday", "normal")))
    assert seen["D"][1]["day"].tolist() == ["(mixed)", "holiday", "normal"]
    assert seen["D"][1]["day"].cat.codes.tolist() == [2, 0, 1]


@pytest.mark.parametrize("name", ["dayofweek", "lag7"])
def test_a_column_named_like_a_feature_of_mlforecast_statsforecast(name):
    from mlforecast import MLForecast

    model = MLForecast(LinearRegression(), "D", lags=[7], date_features=["dayofweek"])
    table = two_shops(days(60))
    with pytest.raises(ValueError, match=f"'{name}' is a regressor, but .* Drop or rename"):
        daily(model).fit(table.assign(**{name: np.arange(120)}))
    as_key = daily(model, structure=name).fit(table.rename(columns={"shop": name}))
    assert as_key.predict(1)["base"].tolist() == pytest.approx([150, 100, 50], abs=2)


@pytest.mark.parametrize("method", ["update", "score"])
def test_later_rows_that_lack_a_regressor(method):
    past, future = promotions()
    fitted = daily(spy({})).fit(past)
    with pytest.raises(ValueError, match="no column 'promo', which the fit took .* Add it"):
        getattr(fitted, method)(future.drop(columns="promo").assign(y=1.0))


def test_a_duration_is_recorded_as_ignored():
    table = two_shops(days(30)).assign(delay=pd.to_timedelta(np.arange(60), unit="h"))
    ignored = assumed(daily(spy({})).fit(table), "regressors_ignored")
    assert ignored["subject"] == "delay" and "convert it to a number" in ignored["text"]


@pytest.mark.parametrize(
    ("spelling", "spoilt"),
    [("boolean", np.nan), ("text", None), ("null or text", None)],
)
def test_an_update_that_spoils_a_known_regressor_is_pointed_out(spelling, spoilt):
    past, _ = promotions(spelling)
    overlap = past[past["ds"] >= DATES[113]]
    model = daily(spy({})).fit(past).update(overlap)
    with pytest.warns(rc.exceptions.UnreliableWarning, match="erase .* of 'promo'"):
        model.update(overlap.assign(promo=spoilt))
