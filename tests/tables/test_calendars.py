"""Days, weeks and months together, against dense least squares on the spans."""

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from calendar_tables import OLS, alone, days, ends_of, history, rows
from oracle import assert_close
from scipy.linalg import null_space

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import aggregate

# The forecasts here are drawn or chosen without regard to their history.
pytestmark = pytest.mark.filterwarnings("ignore:.*would be usual")

KINDS = [pd.DataFrame, pl.from_pandas]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("label", "dates", "settings"),
    [
        ("Month", days("2024-01-01", 3, "MS"), {}),
        ("MS", days("2024-01-01", 3, "MS"), {}),
        ("ME", days("2024-01-31", 3, "ME"), {}),
        ("month", days("2024-01-31", 3, "ME"), {}),
        ("month", days("2024-01-31", 3, "ME"), {"dated_by": "end"}),
    ],
)
def test_months(kind, label, dates, settings):
    table = rows((label, dates, [63, 59, 63]), ("day", days("2024-01-01", 91), 1))
    assert_close(alone(kind(table), **settings), [62, 58, 62] + [2] * 91)


@pytest.mark.parametrize(("label", "first"), [("week", "2024-01-01"), ("W-SUN", "2024-01-07")])
def test_weeks_against_months(label, first):
    table = rows(
        (label, days(first, 13, "7D"), 10), ("month", days("2024-01-01", 3, "MS"), [50, 50, 46])
    )
    assert_close(alone(table), [11] * 13 + [49, 49, 45])
    assert_close(alone(table, rc.BottomUpReconciler())[:13], [10] * 13)


@pytest.mark.parametrize("ends", ["last day", "last week", "numbers"])
@pytest.mark.parametrize("grain", ["grain", None])
def test_four_four_five(ends, grain):
    table = pd.DataFrame(
        {"first": [*range(13), 0, 4, 8], "last": [*range(13), 3, 7, 12], "f": [1] * 13 + [9, 9, 11]}
    )
    table["grain"] = ["wk"] * 13 + ["P"] * 3
    if ends != "numbers":
        for name, extra in (("first", 0), ("last", 6 * (ends == "last day"))):
            table[name] = pd.Timestamp("2024-02-04") + pd.to_timedelta(7 * table[name] + extra, "D")
    assert_close(alone(table, time="first", end="last", grain=grain), [2] * 13 + [8, 8, 10])


def test_fiscal_quarters_and_years():
    table = rows(("YS-JUL", ["2023-07-01"], 9), ("QS-APR", days("2023-07-01", 4, "QS"), 1))
    assert_close(alone(table), [8, 2, 2, 2, 2])


def test_a_month_has_begun():
    past = rows(("day", days("2024-03-20", 22), 1)).assign(y=1)
    base = rows(("month", ["2024-04-01"], 51), ("day", days("2024-04-11", 20), 1))
    table = rc.TableReconciler(OLS, structure=None, grain="grain", upper="cap").fit(past)
    assert_close(table.transform(base.assign(y=99, cap=np.nan))["f"], [50] + [2] * 20)
    assert_close(table.transform(base.assign(cap=[40] + [np.inf] * 20))["f"], [40] + [1.5] * 20)
    capped = rc.MinTReconciler(covariance="ols", bounds=(None, {"month": 40}))
    assert_close(
        table.set_params(reconciler=capped, upper=None).fit(past).transform(base)["f"],
        [40] + [1.5] * 20,
    )
    with pytest.raises(ValueError, match=r"No sum is complete.*2024-04-01 \(month\)"):
        table.fit(past[:-3]).transform(base)


def test_a_month_that_the_days_do_not_fill_is_named():
    table = rows(("month", days("2024-01-01", 2, "MS"), 63), ("day", days("2024-01-01", 40), 1))
    with pytest.warns(ReconcileWarning, match=r"left open.*2024-02-01 \(month\)"):
        assert_close(alone(table), [62, 63] + [2] * 31 + [1] * 9)


@pytest.mark.parametrize(
    "dates",
    [
        days("2014-03-31", 14, tz="Australia/Melbourne").tz_convert("UTC"),
        days("2024-01-22", 14).strftime("%Y%m%d").astype(int),
    ],
)
def test_days_in_other_spellings_sum_to_weeks(dates):
    sales = pd.DataFrame({"ds": dates, "y": 1})
    assert list(aggregate(sales, structure=None, period=7)["y"]) == [7, 7] + [1] * 14
    table = aggregate(sales, structure=None, period=7).assign(
        f=lambda t: t["y"] + 8 * (t["order"] > 1)
    )
    assert_close(alone(table, grain=None, order="order", models="f"), [14, 14] + [2] * 14)
    assert_close(
        alone(table.assign(grain=["week"] * 2 + ["day"] * 14), models="f"), [14, 14] + [2] * 14
    )


def test_which_end_dates_a_week():
    base = pd.DataFrame(
        {"ds": [*days("2024-01-08", 4, "7D"), *days("2024-01-03", 28)], "k": [7] * 4 + [1] * 28}
    )
    base["f"] = np.where(base["k"] == 7, 78, 10)
    with pytest.raises(ValueError, match="dated_by="):
        alone(base, grain=None, order="k")
    past = aggregate(
        pd.DataFrame({"ds": days("2023-12-04", 28), "y": np.arange(28) ** 2}),
        structure=None,
        period=7,
        order="k",
    )
    result = (
        rc.TableReconciler(OLS, structure=None, order="k", models="f").fit(past).transform(base)
    )
    assert_close(result["f"], [77, 77, 77, 78] + [10] * 5 + [11] * 21 + [10] * 2)


@pytest.mark.parametrize("settings", [{}, {"grain": None, "order": "k"}])
def test_one_origin_with_a_cutoff_for_each_grain(settings):
    table = rows(("week", days("2024-01-08", 2, "7D"), 78), ("day", days("2024-01-08", 14), 10))
    table["k"] = np.where(table["grain"] == "week", 7, 1)
    table["cutoff"] = pd.to_datetime(
        ["2024-01-01", "2024-01-08"] + ["2024-01-07"] * 7 + ["2024-01-14"] * 7
    )
    assert_close(alone(table, models="f", **settings), [77] * 2 + [11] * 14)


def test_periods_of_unequal_length_are_no_cycle():
    table = rows(("month", days("2024-01-01", 2, "MS"), 63), ("day", days("2024-01-01", 60), 1))
    with pytest.raises(ValueError, match="grain="):
        alone(table.assign(k=[31, 29] + [1] * 60), grain=None, order="k")


def dense_least_squares(past, base, name):
    """Each row sums some leaves over some days."""
    leaves = base[["a", "b"]].dropna().drop_duplicates().to_numpy(dtype=object)
    dates, stops = pd.date_range(base["ds"].min(), ends_of(base).max()), ends_of(base)
    summing = np.array(
        [
            np.outer(
                [
                    all(pd.isna(k) or k == one for k, one in zip((row.a, row.b), leaf, strict=True))
                    for leaf in leaves
                ],
                (dates >= row.ds) & (dates < stop),
            ).ravel()
            for row, stop in zip(base.itertuples(), stops, strict=True)
        ],
        dtype=float,
    )
    covariance = np.diag(summing.sum(axis=1) if name == "struc" else np.ones(len(base)))
    if name in ("wlsv", "shr"):
        for grain, own in past.assign(e=past["y"] - past["f"]).groupby("grain"):
            errors = own.pivot(index="ds", columns="unique_id", values="e")
            block = oracle.moments(errors.to_numpy(), True)
            block = block if name == "shr" else np.diag(np.diag(block))
            for at in base.groupby(["grain", "ds"]).indices.items():
                if at[0][0] == grain:
                    nodes = errors.columns.get_indexer(base["unique_id"].iloc[at[1]])
                    covariance[np.ix_(at[1], at[1])] = block[np.ix_(nodes, nodes)]
    known = base["f"].notna().to_numpy()
    sums, weights = null_space(summing[known].T).T, covariance[np.ix_(known, known)]
    values = base["f"].to_numpy()[known]
    return known, values - weights @ sums.T @ np.linalg.solve(
        sums @ weights @ sums.T, sums @ values
    )


@pytest.mark.filterwarnings("ignore:Some sums along time", "ignore:The other forecasts do not")
@pytest.mark.parametrize("seed", range(12))
def test_random_calendars_equal_dense_least_squares(seed, route):
    rng, name = np.random.default_rng(seed), ["ols", "struc", "wlsv", "shr"][seed % 4]
    structure = str(rng.choice(["a * b", "a/b"]))
    table = history(
        rng, pd.Timestamp("2023-01-02") + pd.Timedelta(days=rng.integers(30)), 260, structure
    )
    cut = table["ds"].max() - pd.Timedelta(days=62)
    past, base = (
        table[ends_of(table) <= cut],
        table[table["ds"] >= cut].sample(frac=1, random_state=rng),
    )
    base = base[base["grain"] != ["", "week", "month"][seed % 3]].reset_index(drop=True)
    if seed % 2 == seed // 6:
        base.loc[rng.random(len(base)) < 0.02, "f"] = np.nan
    kind = KINDS[seed // 2 % 2]
    fitted = rc.TableReconciler(
        rc.MinTReconciler(covariance=name), structure=structure, grain="grain"
    )
    result = np.asarray(fitted.fit(kind(past)).transform(kind(base))["f"], dtype=float)
    known, expected = dense_least_squares(past, base, name)
    np.testing.assert_allclose(result[known], expected, rtol=1e-7)

    daily = base.assign(f=result).query("grain == 'day'").dropna(subset=["a", "b"])
    for row, stop in zip(base.itertuples(), ends_of(base), strict=True):
        if pd.isna(row.a) and pd.isna(row.b) and row.grain != "day":
            assert daily["f"][daily["ds"].between(row.ds, stop, "left")].sum() == pytest.approx(
                result[row.Index]
            )


@pytest.mark.parametrize("kind", KINDS)
def test_aggregate_writes_whole_periods(kind):
    sales = pd.DataFrame({"ds": days("2024-01-03", 60), "y": 1})
    table = aggregate(kind(sales), structure=None, grains=["day", "week", "W-SAT", "month"])
    table = table if kind is pd.DataFrame else table.to_pandas()
    firsts = table.groupby("grain").agg(ds=("ds", "min"), y=("y", "max"), n=("y", "size"))
    assert firsts.assign(ds=firsts["ds"].astype(str)).to_numpy().tolist() == [
        ["2024-01-13", 7, 8],
        ["2024-01-03", 1, 60],
        ["2024-02-01", 29, 1],
        ["2024-01-08", 7, 7],
    ]
    with pytest.raises(ValueError, match="do not fit whole"):
        aggregate(
            pd.DataFrame({"ds": days("2024-01-01", 20, "7D"), "y": 1}),
            structure=None,
            grains="month",
        )
