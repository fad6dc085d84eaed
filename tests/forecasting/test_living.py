"""Living with a fitted forecaster: update, score, summary, explain and plot."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from base_models import median
from shop_sales import GRAINS, forecaster, sales
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from two_shops import days, two_shops

import reconcile as rc
from reconcile.forecasting.models import _smoother
from reconcile.forecasting.smoothing import SmoothingState
from reconcile.tables import DateSplit

pytestmark = pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")

TABLE = sales(130)
OLD = TABLE.query("ds <= '2024-03-25'")
NEW = TABLE.query("ds > '2024-03-25'")
SHOP_B = "shop == 'B'"
OLD_AND_NEW = {
    "one_day": (OLD, NEW.query("'2024-03-26' <= ds <= '2024-03-26'")),
    "weeks": (OLD, NEW),
    "new_series": (OLD, pd.concat([NEW, NEW.query(SHOP_B).assign(region="E", shop="new")])),
    "new_series_with_a_past": (OLD.query("shop != 'B'"), pd.concat([OLD.query(SHOP_B), NEW])),
    "closes": (OLD, NEW.assign(y=NEW["y"] * (NEW["shop"] != "A"))),
    "reopens": (OLD.query("shop != 'A' or ds < '2024-03-01'"), NEW),
    "is_late": (OLD, NEW.query("shop != 'A' or ds < '2024-04-09'")),
    "late_rows_arrive": (TABLE.drop(TABLE.query(SHOP_B).index[-2:]), TABLE.query(SHOP_B)[-2:]),
    "revised": (TABLE, OLD.query(SHOP_B)[-9:].assign(y=40)),
    "gap": (OLD, NEW.query("ds > '2024-03-28'")),
    "nulls": (OLD, NEW.assign(y=NEW["y"].where(NEW.index % 5 > 0))),
    "earlier_rows": (NEW, OLD),
    "first_cycle": (TABLE.query("ds < '2023-12-08'"), TABLE.query("ds >= '2023-12-08'")),
    "a_return": (OLD, NEW.assign(y=NEW["y"] - 1)),
}


def assert_update_is_a_fit(make, old, new, kind=pd.DataFrame):
    updated = make().fit(kind(old))
    assert updated.update(kind(new)) is updated
    everything = pd.concat([old, new]).groupby(["region", "shop", "ds"], sort=False).last()
    fitted = make().fit(kind(everything.reset_index()))
    results = [model.predict(21) for model in (updated, fitted)]
    if kind is not pd.DataFrame:
        results = [result.to_pandas() for result in results]
    pd.testing.assert_frame_equal(*results, rtol=1e-6)
    pd.testing.assert_frame_equal(updated.assumptions_, fitted.assumptions_)
    assert updated.closed_ == fitted.closed_


@pytest.mark.parametrize("case", OLD_AND_NEW)
@pytest.mark.parametrize("grains", [None, GRAINS])
def test_update_is_a_fit_on_all_rows(case, grains, monkeypatch):
    monkeypatch.setattr(_smoother, "BLOCK_SIZE", 4)
    assert_update_is_a_fit(
        lambda: forecaster(None, grains=grains, coverage=0.8), *OLD_AND_NEW[case]
    )


@pytest.mark.parametrize("model", [None, median])
def test_update_with_polars_and_other_models(model):
    assert_update_is_a_fit(lambda: forecaster(model), *OLD_AND_NEW["new_series"], pl.from_pandas)


def test_update_and_score_with_regressors():
    def with_offer(table, h, freq, X_df):
        return X_df.assign(f=10 + X_df["offer"])[["unique_id", "ds", "f"]]

    table = TABLE.assign(offer=TABLE["ds"].dt.day % 3)
    fitted = forecaster(with_offer).fit(table.loc[OLD.index])
    assert np.isfinite(fitted.score(table.loc[NEW.index]))
    with pytest.raises(ValueError, match="no column 'offer'"):
        fitted.update(NEW)
    future = pd.DataFrame({"ds": ["2024-04-11"], "offer": 1})
    pd.testing.assert_frame_equal(
        fitted.update(table.loc[NEW.index]).predict(1, future),
        forecaster(with_offer).fit(table).predict(1, future),
    )


def test_update_smooths_only_what_is_new_or_changed(monkeypatch):
    fitted = forecaster(None).fit(OLD)
    shapes = []
    update = SmoothingState.update

    def counting(state, values, places):
        shapes.append(values.shape)
        return update(state, values, places)

    monkeypatch.setattr(SmoothingState, "update", counting)
    fitted.update(NEW.query("'2024-03-26' <= ds <= '2024-03-26'"))
    assert shapes == [(1, 7)]
    fitted.update(OLD[:1].assign(y=99))
    assert sorted(shapes[1:]) == [(0, 4), (115, 3)]


def test_update_reads_as_fit_did():
    dates = pd.date_range("2024-01-01", periods=30, tz="Europe/Berlin")
    table = two_shops(dates, Total=10, Shell=50, BP=40)
    model = rc.ReconciledForecaster(structure="shop", freq="D").fit(table[table["ds"] < dates[-1]])
    last = table[table["ds"] == dates[-1]]
    model.update(last[:1].assign(ds=last["ds"].dt.tz_convert("UTC"))).update(last[1:])
    expected = rc.ReconciledForecaster(structure="shop", freq="D").fit(table).predict(2)
    pd.testing.assert_frame_equal(model.predict(2), expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NEW.drop(columns="y"), "no column 'y'"),
        (NEW.drop(columns="shop"), "no column 'shop'"),
        (NEW[:0], "no rows"),
        (pd.concat([NEW, NEW[:1]]), "repeats keys and dates"),
        (NEW.assign(y=np.inf), "inf"),
        (NEW[:1].assign(ds=pd.Timestamp("2204-03-26")), "2204-03-26"),
        (NEW.assign(ds=NEW["ds"] + pd.Timedelta(hours=5)), "freq"),
        (NEW.assign(ds=NEW["ds"].dt.tz_localize("UTC")), "time zone"),
        (NEW[:1].assign(ds=7), "date"),
        (NEW.query(SHOP_B).assign(shop=None), "sums"),
    ],
)
def test_a_failed_update_leaves_the_model_as_it_was(rows, message):
    fitted = forecaster(None).fit(OLD)
    before = fitted.predict(3)
    with pytest.raises(ValueError, match=message):
        fitted.update(rows)
    pd.testing.assert_frame_equal(fitted.predict(3), before)


def test_an_update_that_fails_at_its_last_step(monkeypatch):
    fitted = forecaster(None).fit(OLD)
    before = pickle.dumps(fitted)
    monkeypatch.setattr("reconcile.forecasting._fitted_models.learn_weights", None)
    with pytest.raises(TypeError):
        fitted.update(NEW)
    pd.testing.assert_frame_equal(fitted.predict(3), pickle.loads(before).predict(3))


@pytest.mark.parametrize("first", ["2024-03-26", "2024-04-01"])
def test_score_pools_by_level(first):
    fitted = forecaster(None).fit(OLD)
    later = NEW[NEW["ds"] >= first]
    result = fitted.predict(16)
    ratios = []
    for keys in ([], ["region"], ["region", "shop"]):
        level = result[result[["region", "shop"]].notna().sum(axis=1) == len(keys)]
        rows = level.merge(later.groupby([*keys, "ds"], as_index=False)["y"].sum())
        squares = (rows[["forecast", "base"]].sub(rows["y"], axis=0) ** 2).sum()
        ratios.append(squares["forecast"] / squares["base"])
    expected = 1 - np.exp(np.mean(np.log(ratios)))
    assert fitted.score(later) == pytest.approx(expected)
    newcomer = later.query(SHOP_B).assign(shop="new")
    assert fitted.score(pd.concat([newcomer, later])) == pytest.approx(expected)
    with pytest.raises(ValueError, match="no value after 2024-03-25"):
        fitted.score(OLD)


def test_a_grid_search_over_the_default():
    grid = {"forecaster__season": [None, 7], "horizon": [7, 14]}
    search = GridSearchCV(forecaster(None), grid, cv=DateSplit(2), error_score="raise").fit(TABLE)
    assert len(set(search.cv_results_["mean_test_score"])) == 4
    assert len(search.best_estimator_.predict(2)) == 14


def test_summary():
    text = forecaster(None, grains="week").fit(TABLE).summary()
    for part in ("130 periods", "7 series", "season of 7", "28 periods", "AutoReconciler", "52"):
        assert part in text
    assert "that was given" in forecaster().fit(TABLE).summary()


@pytest.mark.parametrize("grain", [None, "week"])
@pytest.mark.parametrize("has_return", [False, True])
def test_explain_adds_up_to_the_move(grain, has_return):
    table = TABLE.assign(y=TABLE["y"] - has_return * (TABLE.index == 0) * 99)
    fitted = forecaster(None, grains=grain).fit(table)
    rows = fitted.predict(11).query("shop == 'B' and '2024-04-15' <= ds <= '2024-04-15'")
    move = (rows["forecast"] - rows["base"]).iloc[-1]
    for series in ("region=N/shop=B", "B", {"region": "N", "shop": "B"}):
        causes = fitted.explain(11, series, "2024-04-15", grain=grain)
        assert causes["change"].sum() == pytest.approx(move)


def test_what_cannot_be_explained():
    fitted = forecaster(None, closed=["C"]).fit(TABLE)
    assert fitted.explain(2, "C", "2024-04-11").empty
    with pytest.raises(ValueError, match="no forecast at '2024-05-01'"):
        fitted.explain(2, "B", "2024-05-01")
    with pytest.raises(ValueError, match="no series 'Z'"):
        fitted.explain(2, "Z", "2024-04-11")
    with pytest.raises(ValueError, match="no grain 'week'"):
        fitted.explain(2, "B", "2024-04-11", grain="week")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_plot(kind):
    from matplotlib.figure import Figure

    table = two_shops(days(60), **{"$a_{$": 100, "_b": 50})
    model = rc.ReconciledForecaster(structure="shop", freq="D", grains="week", coverage=0.8)
    result = model.fit(kind(table)).predict(10)
    ax = model.plot(result, ax=Figure().subplots())
    assert len(ax.collections) == 1
    assert ax.lines[2].get_ydata().tolist() == list(result["forecast"][:10])
    ax = model.plot(result, "shop", ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[:2] == [r"shop=\$a_{\$", "shop=_b"]
    with pytest.raises(ValueError, match="no forecasts of 'shop=_b'"):
        model.plot(result[:5], "_b")


def test_all_need_a_fit():
    model = forecaster(None)
    calls = {"update": [NEW], "score": [NEW], "summary": [], "explain": [1, "A", 1], "plot": [NEW]}
    for name, arguments in calls.items():
        with pytest.raises(NotFittedError):
            getattr(model, name)(*arguments)


@pytest.mark.parametrize("grains", [None, GRAINS])
def test_the_stored_state_holds_no_driver_and_grows_only_by_the_history(grains):
    short, long = (pickle.dumps(forecaster(None, grains=grains).fit(sales(n))) for n in (400, 800))
    assert b"Driver" not in long
    assert len(long) < 1.5 * len(short)
