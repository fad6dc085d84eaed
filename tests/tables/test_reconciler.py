"""`TableReconciler` gives the numbers of the arrays, on tables of every form."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL, assert_close
from shop_tables import DATA, EXPECTED, ONE_DAY, cutoffs, forecasts, history, retail, shops, walks

import reconcile as rc
from reconcile.covariance import ShrinkageCovariance
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import aggregate

KEYS = ["region", "store", "product"]
KINDS = [pd.DataFrame, pl.from_pandas]
TOURISM = "state/zone/region * purpose"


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


def test_score_and_aggregate_by_name():
    held_out = DATA.base_table.assign(sales=DATA.actual.to_numpy().ravel())
    expected = rc.MinTReconciler(DATA.hierarchy).fit(DATA.residuals).score(DATA.base, DATA.actual)
    assert retail().fit(DATA.past_table).score(held_out) == pytest.approx(expected)
    named = aggregate(
        pd.DataFrame({"unique_id": ["B", "A"], "ds": 1, "y": [5, 4]}), structure=TOTAL
    )
    assert dict(zip(named["unique_id"], named["y"], strict=True)) == {"T": 9, "A": 4, "B": 5}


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


@pytest.mark.parametrize(
    "respell",
    [
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.assign(model=t["model"].map(Decimal), y=t["y"].map(Decimal)),
        lambda t: t.rename(columns={"model": 2024}),
        lambda t: t.assign(day=t["day"].dt.strftime("%b-%y")),
        lambda t: t.assign(day=t["day"].dt.strftime("P%m %y")),
        lambda t: t.set_index(["shop", "day"]),
        lambda t: pl.from_pandas(t).lazy(),
    ],
)
def test_other_types_and_forms(respell):
    table = cutoffs(walks(21), 2).drop(columns="cutoff")
    table["day"] = pd.date_range("2023-05-01", periods=21, freq="MS")[table["day"]]
    expected, given = shops().backtest(table)["model"], respell(table)
    result = shops().backtest(given)
    assert type(result) is type(given)
    result = result.collect().to_pandas() if isinstance(result, pl.LazyFrame) else result
    assert_close(result.iloc[:, -1].astype(float), expected)


def test_darts_forms():
    assert rc.CrossSectionalHierarchy.from_parents({"A": ["T"], "B": ["T"]}).names == TOTAL.names
    with pytest.raises(TypeError, match="to_dataframe"):
        rc.MinTReconciler(TOTAL).fit(type("TimeSeries", (), {})())


def test_the_default_reconciler_has_parameters():
    table = shops(None, target=None).set_params(reconciler__covariance="ols")
    assert_close(table.fit_transform(ONE_DAY)["model"], [11, 5, 6])
