"""`partial_fit` on tables equals a fit on all the rows."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close
from shop_tables import ONE_DAY, WLS, cutoffs, forecasts, long, shops, walks
from sklearn.base import clone

import reconcile as rc
from reconcile.covariance import DiagonalCovariance, ShrinkageCovariance
from reconcile.probabilistic import GaussianReconciler
from reconcile.tables import aggregate

WIDE = walks(60)
SIZES = np.linspace(1, 4, 60)[:, None] ** np.array([1, 0, -1])  # So that each row matters.
PAST = long(WIDE, model=WIDE.to_numpy() + np.random.default_rng(1).normal(size=(60, 3)) * SIZES)
FUTURE = forecasts(T=2010, A=1000, B=1000).assign(day=60)
SHR = rc.MinTReconciler()


def by_day(table, *cuts, day=None):
    part = np.searchsorted(cuts, table["day"] if day is None else day, side="right")
    return [rows for _, rows in table.groupby(part)]


def assert_as_one_fit(estimator, parts, future=FUTURE, kind=pd.DataFrame):
    whole = clone(estimator).fit(kind(pd.concat(parts))).transform(future)
    updated = clone(estimator)
    for part in parts:
        updated = pickle.loads(pickle.dumps(updated)).partial_fit(kind(part))
    pd.testing.assert_frame_equal(updated.transform(future), whole, rtol=1e-11)
    return updated


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("reconciler", [WLS, SHR, GaussianReconciler(WLS), {"a": WLS, "b": SHR}])
def test_later_dates(kind, reconciler):
    assert_as_one_fit(shops(reconciler), by_day(PAST, 30, 31, 45), kind=kind)


def test_the_weights_are_those_of_all_the_errors():
    fitted = shops()
    for part in by_day(PAST, *range(10, 60)):
        fitted.partial_fit(part)
    squares = ((PAST["y"] - PAST["model"]) ** 2).to_numpy().reshape(-1, 3).mean(axis=0)
    expected = FUTURE["model"] + 10 * np.array([-1, 1, 1]) * squares / squares.sum()
    assert_close(fitted.transform(FUTURE)["model"], expected)


def test_rows_in_any_order_and_late_rows():
    shuffled = PAST.sample(frac=1, random_state=0)
    first = shuffled["day"].between(20, 40) & (shuffled.index != 91)
    assert_as_one_fit(shops(SHR), [shuffled[first], shuffled[~first]])


def test_a_new_series_and_a_new_group():
    new = PAST[(PAST["shop"] == "A") & (PAST["day"] >= 30)].assign(shop="0", y=0.0, model=2.0)
    future = pd.concat([FUTURE, FUTURE[1:2].assign(shop="0", model=3.0)])
    assert_as_one_fit(shops(), by_day(pd.concat([PAST, new]), 30, 50), future)
    first, second = by_day(PAST, 30)
    parts = [first.assign(land="X"), second.assign(land="Y"), second.assign(land="X")]
    future = pd.concat([FUTURE.assign(land=land) for land in "XY"])
    assert_as_one_fit(shops(by="land"), parts, future)


@pytest.mark.slow
def test_a_combination_origins_and_several_measures():
    table = PAST.assign(other=PAST["y"] + 2, z=2 * PAST["y"])
    future = FUTURE.assign(other=[2000, 990, 1005])
    assert_as_one_fit(shops(combine="both", models=["model", "other"]), by_day(table, 30), future)
    measures = shops(target={"model": "y", "other": "z"}, ratios={"r": ("other", "model")})
    table["other"] += table["y"]
    assert_as_one_fit(measures, by_day(table, 30, 40), future)
    assert_as_one_fit(measures, by_day(table, 30, 40)[::-1], future)
    table = cutoffs(WIDE)
    parts = by_day(table, 28, day=table["cutoff"])
    assert_as_one_fit(shops(GaussianReconciler(WLS)), parts, FUTURE.assign(cutoff=59))


@pytest.mark.parametrize(
    ("sums", "column"), [({"period": 7}, "order"), ({"grains": ["day", "week"]}, "grain")]
)
def test_sums_along_time(sums, column):
    days = pd.date_range("2024-03-04", periods=56, tz="Europe/Berlin")
    bottom = PAST[PAST["shop"].notna() & (PAST["day"] < 56)]
    table = aggregate(bottom.assign(day=days[bottom["day"]]), structure="shop", time="day", **sums)
    table["model"] = table["y"] + np.random.default_rng(0).normal(size=len(table))
    number = days.get_indexer(table["day"])
    *parts, future = by_day(table, 21, 31, 49, day=number)
    assert_as_one_fit(
        shops(rc.MinTReconciler(covariance="wlsv"), **{column: column}), parts, future
    )


@pytest.mark.parametrize("spell", ["{:%d/%m/%Y}".format, lambda day: f"run {day:%j}"])
def test_dates_as_text(spell):
    table = PAST.assign(
        day=[spell(pd.Timestamp(2024, 1, 1) + pd.Timedelta(days=n)) for n in PAST["day"]]
    )
    parts = by_day(table, 40, 41, day=PAST["day"])
    assert_as_one_fit(shops(), parts, FUTURE.assign(day=table["day"].iloc[-1]))


def test_quantiles_after_actuals_alone():
    future = FUTURE.drop(columns="model").assign(P10=[1990, 995, 990], P90=[2030, 1005, 1010])
    parts = by_day(PAST.drop(columns="model"), 30)
    assert_as_one_fit(shops(None), parts, future)


@pytest.mark.parametrize("covariance", [DiagonalCovariance, ShrinkageCovariance])
def test_a_half_life_bounds_the_memory(covariance):
    estimator = shops(rc.MinTReconciler(covariance=covariance(half_life=1)))
    for part in by_day(PAST, *range(30, 60, 5)):
        estimator.partial_fit(part)
    assert len(estimator._fitted.groups[None].past.actuals) == 20  # 2 ** -20 is under a millionth.
    whole = clone(estimator).fit(PAST).transform(FUTURE)
    assert_close(estimator.transform(FUTURE)["model"], whole["model"], 1e-7)


def test_two_copies_go_their_own_ways():
    first, second, third = by_day(PAST, 40, 45)
    fitted = shops(SHR).fit(first).partial_fit(second)
    other = copy.copy(fitted)
    fitted.partial_fit(third[:9])
    with pytest.warns(UserWarning, match="is 0, where"):
        other.partial_fit(third[:9].assign(model=0.0))
    fitted.partial_fit(third[9:])
    assert fitted.transform(FUTURE).equals(shops(SHR).fit(PAST).transform(FUTURE))


def test_a_fit_that_kept_no_dates_asks_for_a_new_one():
    first, second = by_day(PAST, 30)
    fitted = shops().fit(first)
    del vars(fitted._fitted.groups[None].past)["record"]  # As earlier releases stored it.
    with pytest.raises(ValueError, match="Call fit on all the rows once"):
        fitted.partial_fit(second)


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_parameters_that_have_changed_are_used():
    first, second = by_day(PAST, 30)
    fitted = shops(clone(WLS)).fit(first).set_params(reconciler__covariance="ols")
    assert_close(fitted.partial_fit(second).transform(ONE_DAY)["model"], [11, 5, 6])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda rows: rows.assign(day=rows["day"] - 1),
            "dates: total at 29.*fitted earlier",
        ),
        (lambda rows: rows.drop(columns="model"), "no forecasts of 'model'"),
        (lambda rows: rows.drop(columns="y"), "no column 'y'"),
        (lambda rows: rows.assign(cutoff=0), "origin=None"),
        (lambda rows: rows.assign(day=pd.to_datetime(rows["day"], unit="D")), "one type"),
    ],
)
def test_an_error_changes_nothing(change, cause):
    first, second = by_day(PAST, 30)
    fitted = shops().fit(first)
    before = fitted.transform(FUTURE)
    with pytest.raises(ValueError, match=cause):
        fitted.partial_fit(change(second))
    assert fitted.transform(FUTURE).equals(before)
