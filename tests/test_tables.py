import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL, assert_close
from sklearn.model_selection import GridSearchCV

import reconcile as rc
from reconcile.covariance import ShrinkageCovariance
from reconcile.datasets import make_retail
from reconcile.exceptions import ReconcileWarning
from reconcile.probabilistic import GaussianReconciler
from reconcile.tables import aggregate

DATA = make_retail(n_history=30, n_forecasts=4)
EXPECTED = (
    rc.MinTReconciler(DATA.hierarchy).fit(DATA.residuals).transform(DATA.base).to_numpy().ravel()
)
KEYS = ["region", "store", "product"]
KINDS = [pd.DataFrame, pl.from_pandas]
OLS, WLS = rc.MinTReconciler(covariance="ols"), rc.MinTReconciler(covariance="wls")
TOURISM = "state/zone/region * purpose"


def retail(reconciler=None, **settings):
    return rc.TableReconciler(
        reconciler, structure=DATA.structure, time="date", target="sales", **settings
    )


def shops(reconciler=WLS, **settings):
    return rc.TableReconciler(reconciler, structure="shop", time="day", **settings)


def history(**residuals):
    """Each series' residuals end on day 0, and its actuals are all zero."""
    rows = [
        (None if shop == "T" else shop, -back, 0.0, -error)
        for shop, errors in residuals.items()
        for back, error in enumerate(reversed(errors))
    ]
    return pd.DataFrame(rows, columns=["shop", "day", "y", "model"])


def forecasts(**values):
    return pd.DataFrame(
        {"shop": [None if s == "T" else s for s in values], "day": 1, "model": values.values()}
    )


@pytest.mark.parametrize("kind", KINDS)
def test_shuffled_rows_come_back_as_they_went_in(kind):
    past = DATA.past_table.sample(frac=1, random_state=0)
    base = DATA.base_table.sample(frac=1, random_state=1).assign(note="kept")
    given = kind(base.copy())
    result = retail().fit(kind(past)).transform(given)
    assert type(result) is type(given)
    assert given.equals(kind(base))
    assert_close(result["forecast"], EXPECTED[base.index])
    others = [*KEYS, "date", "note"]
    assert result[others].equals(given[others])


@pytest.mark.parametrize(
    "respell",
    [
        lambda t: t.fillna(dict.fromkeys(KEYS, "All")),
        lambda t: t.fillna(dict.fromkeys(KEYS, "")),
        lambda t: t.astype(dict.fromkeys(KEYS, "category")),
        lambda t: t.assign(date=t["date"].dt.strftime("%Y-%m-%d")),
        lambda t: t.assign(date=t["date"].dt.to_period("D")),
        lambda t: pl.from_pandas(t).with_columns(
            pl.col("date").cast(pl.Date), pl.col("store").cast(pl.Categorical)
        ),
    ],
)
def test_the_two_tables_need_not_be_spelt_alike(respell):
    assert_close(
        retail().fit(respell(DATA.past_table)).transform(DATA.base_table)["forecast"], EXPECTED
    )
    assert_close(
        retail().fit(DATA.past_table).transform(respell(DATA.base_table))["forecast"], EXPECTED
    )


def test_models_have_their_own_residuals_and_groups_their_own_hierarchy():
    past = history(T=[1, -1], A=[1, -1], B=[1, -1]).assign(
        other=lambda t: t["model"] * [2, 2, 1, 1, 1, 1]
    )
    small = history(T=[1], C=[1]).assign(other=1.0)
    fitted = shops(by="land", n_jobs=2).fit(pd.concat([past.assign(land=1), small.assign(land=2)]))
    base = pd.concat(
        [forecasts(T=10, C=8).assign(land=2), forecasts(T=12, A=4, B=5).assign(land=1)]
    )
    result = fitted.transform(base.assign(other=base["model"]))
    assert_close(result[["model", "other"]].T, [[9, 9, 11, 5, 6], [9, 9, 10, 4.5, 5.5]])
    with pytest.warns(ReconcileWarning, match="no history for the group '3'"):
        assert_close(
            fitted.transform(forecasts(T=13, A=4, B=5).assign(land=3))["model"], [11, 5, 6]
        )


def test_a_series_that_starts_late_is_aligned_by_date():
    fitted = shops().fit(history(T=[1, -1] * 3, A=[1, -1] * 3, B=[2, -2] * 2))
    assert_close(fitted.reconcilers_["model"].covariance_estimator_.operator_.diagonal(), [1, 1, 4])
    assert_close(fitted.transform(forecasts(T=12, A=4, B=5))["model"], [11.5, 4.5, 7])


def test_series_that_are_new_ended_or_unforecast():
    past = history(T=[1, 1], A=[1, 1], B=[1, 1])
    with pytest.warns(ReconcileWarning, match="'shop=C', so each borrows"):
        assert_close(
            shops().fit(past).transform(forecasts(C=1, T=14, A=4, B=5))["model"], [2, 13, 5, 6]
        )
    with pytest.warns(ReconcileWarning, match="'shop=B' .* ended"):
        assert_close(shops().fit(past).transform(forecasts(T=10, A=8))["model"], [9, 9])
    selling = past.assign(y=[2, 2, 1, 1, 1, 1])
    with pytest.warns(ReconcileWarning, match="no forecasts for 'shop=B'"):
        assert_close(shops(OLS).fit(selling).transform(forecasts(T=10, A=8))["model"], [10, 8])
    assert_close(shops().fit(past).transform(forecasts(T=12, A=4, B=None))["model"], [12, 4, 8])


@pytest.mark.filterwarnings("ignore:The past errors are of one step")
def test_intervals_searches_and_horizons():
    arrays = GaussianReconciler(rc.MinTReconciler(DATA.hierarchy)).fit(DATA.residuals)
    table = retail(GaussianReconciler(rc.MinTReconciler()), coverage=[0.8, 0.95]).fit(
        DATA.past_table
    )
    result = table.transform(DATA.base_table)
    assert list(result)[-4:] == [
        "forecast-lo-80",
        "forecast-hi-80",
        "forecast-lo-95",
        "forecast-hi-95",
    ]
    assert_close(
        result["forecast-hi-95"], arrays.predict_interval(DATA.base, 0.95)[1].to_numpy().ravel()
    )
    search = GridSearchCV(rc.MinTReconciler(), {"covariance": ["shr"]}, cv=2)
    assert_close(
        retail(search).fit(DATA.past_table).transform(DATA.base_table)["forecast"], EXPECTED
    )

    first = history(T=[1, 2], A=[1, 1], B=[1, 1]).assign(cutoff=-2)
    fitted = shops(rc.HorizonWiseReconciler(WLS)).fit(
        pd.concat([first, first.assign(cutoff=-3, day=first["day"] - 1)])
    )
    base = pd.concat([forecasts(T=12, A=4, B=5).assign(day=day) for day in (2, 1)])
    assert_close(fitted.transform(base)["model"], [10, 4.5, 5.5, 11, 5, 6])


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (
            pd.concat([forecasts(T=1, A=1), forecasts(A=2)]),
            {},
            "repeats keys and dates: shop=A at 1",
        ),
        (forecasts(T=1, A=1), {"time": "days"}, "Did you mean 'day'"),
        (forecasts(T=1, A=1).assign(day=None), {}, "no date in row 0"),
        (forecasts(T=1, A="x"), {"models": "model"}, "text or dates in 'model'"),
        (forecasts(T=1, A=1), {"structure": TOTAL, "id": "shop"}, "names that the hierarchy lacks"),
        (forecasts(T=1, A=1).assign(b=["x", None]), {"structure": "shop * b"}, "overlap"),
        (forecasts(T=1, A=1).assign(b="x"), {"structure": "shop/b"}, "no level for 'b=x'"),
    ],
)
def test_bad_tables(table, settings, message):
    with pytest.raises(ValueError, match=message):
        shops(OLS, target=None).set_params(**settings).fit_transform(table)


def test_dates_that_skip_periods_warn():
    quarters = pd.DataFrame(
        {"ds": [20203, 20203, 20204, 20211, 20212], "k": [4, 1, 1, 1, 1], "f": 1}
    )
    with pytest.warns(ReconcileWarning, match="skip 6 finest periods"):
        rc.TableReconciler(OLS, structure=None, order="k", target=None).fit_transform(quarters)


def test_score_and_aggregate_by_name():
    held_out = DATA.base_table.assign(sales=DATA.actual.to_numpy().ravel())
    expected = rc.MinTReconciler(DATA.hierarchy).fit(DATA.residuals).score(DATA.base, DATA.actual)
    assert retail().fit(DATA.past_table).score(held_out) == pytest.approx(expected)
    named = aggregate(
        pd.DataFrame({"unique_id": ["B", "A"], "ds": 1, "y": [5, 4]}), structure=TOTAL
    )
    assert dict(zip(named["unique_id"], named["y"], strict=True)) == {"T": 9, "A": 4, "B": 5}


def test_tables_that_are_probably_misread_warn():
    with pytest.warns(ReconcileWarning, match="'model-lo-80' are left as they were"):
        shops(OLS, target=None).fit_transform(forecasts(T=12, A=4).assign(**{"model-lo-80": 0}))
    with pytest.warns(ReconcileWarning, match="no aggregate rows"):
        shops(OLS, target=None).fit(forecasts(Sum=12, A=4, B=5))
    assert_close(
        shops(OLS, target=None, markers="Sum").fit_transform(forecasts(Sum=12, A=4, B=5))["model"],
        [11, 5, 6],
    )
    with pytest.warns(ReconcileWarning, match="'total' are not the sums"):
        shops().fit(history(T=[1], A=[1], B=[1]).assign(y=1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "dates",
    [
        np.arange(10) + 7,
        np.r_[202007:202013, 202101:202105],
        pd.date_range("2021-01-01", periods=10, freq="BMS"),
        pd.date_range("2021-01-01", periods=10, freq="4W"),
        pd.date_range("2020-01-01", periods=10, freq="QS"),
        pd.date_range("2020-01-31", periods=10, freq="ME"),
        pd.date_range("2020-01-01", periods=10, freq="B"),
        pd.date_range("2020-03-24", periods=10, freq="D", tz="Europe/Paris"),
        pd.date_range("2020-10-25", periods=10, freq="h", tz="Europe/Paris"),
    ],
)
def test_part_cycles(kind, dates):
    past = pd.DataFrame({"ds": dates, "y": np.arange(1, 11)})
    with pytest.warns(ReconcileWarning, match="leading part-cycle of 2 periods"):
        table = aggregate(kind(past), structure=None, orders=[4])
    assert list(table["y"]) == [18, 34, *range(3, 11)]
    assert list(table["ds"].to_numpy()[:2]) == list(kind(past)["ds"].to_numpy()[[2, 6]])
    struc = rc.TableReconciler(
        rc.MinTReconciler(covariance="struc"), structure=None, order="order", models="f"
    )
    struc.fit(table)
    for dated in (0, 3):
        base = pd.DataFrame(
            {"ds": dates[[dated, *range(6)]], "order": [4] + [1] * 6, "f": [48] + [10] * 6}
        )
        assert_close(struc.transform(kind(base))["f"], [44, 11, 11, 11, 11, 10, 10])


@pytest.mark.parametrize("kind", KINDS)
def test_aggregate_keeps_types_and_counts_absent_rows_as_zero(kind):
    sales = pd.DataFrame(
        {"shop": [1, 1, 2, 2, 3], "ds": [1, 2, 2, 3, 3], "y": [1, 2, 4, np.nan, 1]}
    )
    table = aggregate(kind(sales), structure="shop")
    assert str(table["shop"].dtype) == "Int64"
    assert_close(table["y"], [1, 6, np.nan, 1, 2, 4, np.nan, 1])
    with pytest.raises(ValueError, match="bottom series only"):
        aggregate(table, structure="shop")


@pytest.fixture(scope="module")
def nights(data_folder):
    return pd.read_csv(data_folder / "tourism/nights.csv.gz", parse_dates=["month"])


@pytest.mark.parametrize("kind", KINDS)
def test_tourism_gives_the_same_numbers_as_the_arrays(nights, kind):
    from benchmarks import real_data

    hierarchy, origins = real_data.tourism()
    residuals, base, _ = origins[-1]
    table = aggregate(
        nights, structure=TOURISM, time="month", target="nights", period=12, drop_duplicates=True
    )
    is_past = table["month"] < "2016"
    past, future = table[is_past].copy(), table[~is_past].drop(columns="nights")

    def long(rows):
        return np.vstack(list(hierarchy.unstack(rows).values())).T.ravel()

    past["ets"], future["ets"] = past["nights"] - long(residuals), long(base)
    expected = long(rc.MinTReconciler(hierarchy, "bdshr").fit(residuals).transform(base))
    fitted = rc.TableReconciler(
        rc.MinTReconciler(covariance="bdshr"),
        structure=TOURISM,
        time="month",
        target="nights",
        order="order",
    ).fit(kind(past.sample(frac=1, random_state=0)))
    order = np.random.default_rng(0).permutation(len(future))
    assert_close(fitted.transform(kind(future.iloc[order]))["ets"], expected[order])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_statsforecast_and_hierarchicalforecast_frames_work_as_they_are(nights, kind):
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace
    from hierarchicalforecast.utils import aggregate as their_aggregate
    from statsforecast import StatsForecast
    from statsforecast.models import SimpleExponentialSmoothing, SimpleExponentialSmoothingOptimized

    part = nights[nights["state"].isin(["TAS", "NT"]) & (nights["purpose"] == "Holiday")]
    part = part.rename(columns={"month": "ds", "nights": "y"})
    spec = [["purpose", "state", "region"][:depth] for depth in (1, 2, 3)]
    series, summing, tags = their_aggregate(kind(part), spec)
    models = [
        SimpleExponentialSmoothing(0.5, alias="Half"),
        SimpleExponentialSmoothingOptimized(alias="SES"),
    ]
    forecaster = StatsForecast(models, freq="MS" if kind is pd.DataFrame else "1mo")
    base, fitted = (
        forecaster.forecast(df=series, h=6, fitted=True),
        forecaster.forecast_fitted_values(),
    )
    theirs = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        base, tags, summing, fitted
    )

    hierarchy = rc.CrossSectionalHierarchy.from_nixtla(summing, tags)
    assert list(hierarchy.levels) == list(tags)
    centred = rc.MinTReconciler(covariance=ShrinkageCovariance(assume_centered=False))
    ours = (
        rc.TableReconciler(centred, structure=hierarchy)
        .fit(fitted)
        .transform(theirs[list(base.columns)])
    )
    assert_close(ours["SES"], theirs["SES/MinTrace_method-mint_shrink"], 1e-7)

    windows = forecaster.cross_validation(df=series, h=6, n_windows=8, step_size=2)
    by_step = rc.TableReconciler(
        rc.HorizonWiseReconciler(rc.MinTReconciler()), structure=hierarchy
    ).fit(windows)
    assert list(by_step.reconcilers_["SES"].reconcilers_) == [1, 2, 3, 4, 5, 6]
    result = pd.DataFrame(
        {name: list(by_step.transform(base)[name]) for name in ("ds", "unique_id", "SES")}
    )
    assert hierarchy.incoherence(result.pivot(index="ds", columns="unique_id", values="SES")) < 1e-9
