"""Long tables as they come in real work. Unless a test says otherwise, T = A + B, by `ols`."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL, assert_close
from sklearn.model_selection import GridSearchCV
from test_tables import KINDS, OLS, WLS, forecasts, history, shops

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler
from reconcile.tables import DateSplit, aggregate, evaluate

ONE_DAY = forecasts(T=12, A=4, B=5)
TWO_DAYS = pd.concat([ONE_DAY, ONE_DAY.assign(day=2)], ignore_index=True)


def plain(table, reconciler=OLS, **settings):
    return shops(reconciler, target=None, **settings).fit_transform(table)


def walks(n_days=200, seed=0):
    """Random walks, forecast by their last value."""
    values = TOTAL.aggregate(
        1000 + np.random.default_rng(seed).normal(size=(n_days, 2)).cumsum(axis=0)
    )
    return pd.DataFrame(values, columns=[None, "A", "B"])


def long(wide, **more):
    columns = {
        "shop": np.tile([None, "A", "B"], len(wide)),
        "day": np.repeat(wide.index, 3),
        "y": wide.to_numpy().ravel(),
    }
    return pd.DataFrame(
        columns
        | {name: np.ravel(values) if np.ndim(values) else values for name, values in more.items()}
    )


def cutoffs(wide, steps=4, noise=0.5):
    rng = np.random.default_rng(1)
    return pd.concat(
        [
            long(
                wide[cut + 1 : cut + 1 + steps],
                cutoff=cut,
                model=wide.iloc[cut].to_numpy() + noise * rng.normal(size=(steps, 3)),
            )
            for cut in range(0, len(wide) - steps, steps)
        ],
        ignore_index=True,
    )


@pytest.mark.parametrize("values", [[2.5, 2, 3], 2024, 1])
def test_a_column_that_is_no_forecast(values):
    table = ONE_DAY.assign(extra=values)
    with pytest.warns(ReconcileWarning, match="'extra' lie among their parts"):
        fitted = shops(OLS, target=None).fit(table)
    assert fitted.roles_ == {"shop": "key", "day": "time", "model": "model", "extra": "other"}
    assert fitted.transform(table)["extra"].equals(table["extra"])
    for result in (plain(table, models=["model", "extra"]), plain(table.drop(columns="model"))):
        assert result["extra"][0] == pytest.approx(result["extra"][1:].sum())


@pytest.mark.parametrize("name", ["model_lower", "model_0.975", "model_p90", "model_q10"])
def test_interval_columns_are_no_models(name):
    with pytest.warns(ReconcileWarning, match="intervals="):
        assert plain(ONE_DAY.assign(**{name: [9, 1, 2]}))[name].tolist() == [9, 1, 2]


@pytest.mark.parametrize(
    ("model", "ends", "named"),
    [("N-median", ("N-lo-80", "N-hi-80"), False), ("yhat", ("low", "high"), True)],
)
def test_base_intervals_become_std(model, ends, named):
    half = 1.2815515655446004 * np.array([2, 1, 1])
    table = ONE_DAY.rename(columns={"model": model}).assign(
        **{ends[0]: [12, 4, 5] - half, ends[1]: half + np.array([12, 4, 5])}
    )
    wrapper = GaussianReconciler(rc.MinTReconciler(covariance="ols", rescale=True), [1, 1, 1])
    result = plain(table, wrapper, coverage=0.8, intervals={model: (*ends, 0.8)} if named else None)
    assert_close(result[model], [10, 4.5, 5.5])
    assert_close(result[ends[1]] - result[model], half[1] * np.sqrt([4 / 3, 5 / 6, 5 / 6]))


@pytest.mark.parametrize("wrapper", [GaussianReconciler, CopulaReconciler])
def test_later_steps_widen_or_warn(wrapper):
    wide = walks(800)
    past, size = long(wide, model=wide.shift()), np.sqrt(np.arange(1, 13)[:, None] * [2, 1, 1])
    base = long(wide[:12], model=np.tile(wide.iloc[-1], (12, 1)))
    table = shops(wrapper(WLS)).fit(past)
    with pytest.warns(ReconcileWarning, match="later steps are too narrow") as caught:
        table.transform(base)
    assert len(caught) == 1
    given = base.assign(
        **{
            f"model-{end}-90": base["model"] + sign * 1.645 * size.ravel()
            for end, sign in (("lo", -1), ("hi", 1))
        }
    )
    backtest = cutoffs(walks(6000), 12, 0)
    for result in (table.transform(given), table.fit(backtest).transform(base)):
        np.testing.assert_allclose(
            (result["model-hi-90"] - result["model-lo-90"]) / 3.29, size.ravel(), rtol=0.15
        )


def test_the_step_is_the_time_since_the_cutoff():
    past = cutoffs(walks(), 4)
    table = shops(GaussianReconciler(rc.HorizonWiseReconciler(WLS))).fit(past)
    assert_close(
        table.transform(past[6:12])["model-hi-90"], table.transform(past[:12])["model-hi-90"][6:]
    )


def test_coverage_gives_columns_or_a_warning():
    past = history(T=[1, -1] * 9, A=[1, -2] * 9, B=[2, -1] * 9)
    with pytest.warns(ReconcileWarning, match="coverage= does nothing"):
        shops(coverage=0.9).fit(past)
    pipeline = rc.ReconcilerPipeline(
        [("bias", rc.BiasCorrector()), ("ends", GaussianReconciler(WLS))]
    )
    result = shops(pipeline, coverage=0.95).fit(past).transform(ONE_DAY)
    assert_close((result["model-lo-95"] + result["model-hi-95"]) / 2, result["model"])


def test_no_sum_is_complete():
    with pytest.raises(ValueError, match="No sum is complete"):
        plain(ONE_DAY.assign(day=[31, 1, 1]))
    year = rc.CrossSectionalHierarchy(np.ones((1, 4)), names=["year", *"1234"])
    table = pd.DataFrame({"unique_id": year.names, "ds": [4, 1, 2, 3, 4], "f": [9, 1, 1, 1, 1]})
    with pytest.raises(ValueError, match="grain="):
        rc.TableReconciler(OLS, structure=year, target=None).fit_transform(table)


def test_a_reconciler_for_one_side_is_caught():
    table = aggregate(
        pd.DataFrame({"shop": list("ABAB"), "ds": [1, 1, 2, 2], "y": 1}), structure="shop", period=2
    )
    one_side = rc.MinTReconciler(covariance="ols", along="temporal")
    with pytest.warns(ReconcileWarning, match="not the sums of their parts"):
        rc.TableReconciler(one_side, structure="shop", order="order", target=None).fit_transform(
            table.assign(y=range(9))
        )


@pytest.mark.parametrize("word", ["Total", "All", "__total"])
def test_a_total_among_the_bottom_rows(word):
    sales = pd.DataFrame({"shop": [word, "A", "B"], "ds": 1, "y": [9, 4, 5]})
    with pytest.warns(ReconcileWarning, match="markers="):
        assert aggregate(sales, structure="shop")["y"].tolist() == [9, 4, 5]
    assert aggregate(sales, structure="shop", markers=word)["y"][0] == 9
    assert aggregate(sales, structure="shop", markers=[])["y"][0] == 18


@pytest.mark.parametrize("kind", KINDS)
def test_only_days_with_a_sale_have_rows(kind):
    sales = pd.DataFrame(
        {
            "shop": list("AAAB"),
            "ds": pd.to_datetime("2024-01-01") + pd.to_timedelta([0, 3, 6, 3], "D"),
            "y": 6,
        }
    )
    with pytest.warns(ReconcileWarning, match="'shop=A' have no row .* fill=True"):
        aggregate(kind(sales), structure="shop")
    table = aggregate(kind(sales), structure="shop", fill=True)
    assert list(table["y"]) == [6, 0, 0, 12, 0, 0, 6, 6, 0, 0, 6, 0, 0, 6, 6, 0, 0, 0]
    assert table["ds"].dtype == kind(sales)["ds"].dtype


def test_options_that_would_do_nothing_are_refused():
    sales = pd.DataFrame({"shop": ["A", "B"], "ds": 1, "y": 1, "temp": 20})
    for settings in ({"target": {"y": "sum", "temp": "mean"}}, {"aggregation": "mean"}):
        with pytest.raises(ValueError, match="sum"):
            aggregate(sales, structure="shop", **settings)
    with pytest.raises(ValueError, match="only sums"):
        plain(ONE_DAY, aggregation="mean")


def test_a_model_for_each_level():
    table = ONE_DAY.drop(columns="model").assign(ETS=[12, np.nan, np.nan], LGB=[np.nan, 4, 5])
    assert_close(plain(table, combine="forecast")["forecast"], [11, 5, 6])


def test_models_are_weighted_by_their_errors():
    past = history(T=[1, -1], A=[1, -1], B=[2, -2]).assign(other=[2, -2, 1, -1, 1, -1])
    table = shops({"ols": OLS, "up": rc.BottomUpReconciler()}, combine="both").fit(past)
    result = table.transform(ONE_DAY.assign(other=[17, 6, 10]))
    assert_close(
        result[["model", "both", "both/up", "model/ols"]].T,
        [[12, 4, 5], [13, 5, 9], [14, 5, 9], [11, 5, 6]],
    )


@pytest.mark.parametrize("by_id", [False, True])
@pytest.mark.parametrize("reconciler", [OLS, rc.BottomUpReconciler(), rc.TopDownReconciler()])
def test_a_row_is_absent(by_id, reconciler):
    table, settings = TWO_DAYS[:5], {"structure": "shop"}
    if by_id:
        table, settings = table.fillna("T"), {"structure": TOTAL, "id": "shop"}
    fitted = rc.TableReconciler(reconciler, time="day", target=None, **settings)
    with pytest.warns(ReconcileWarning, match="B' at 2, .*absent="):
        fitted.fit_transform(table)
    expected = {rc.MinTReconciler: 8, rc.BottomUpReconciler: 4, rc.TopDownReconciler: 12}[
        type(reconciler)
    ]
    assert_close(fitted.set_params(absent="zero").fit_transform(table)["model"][3:], [expected] * 2)


def test_a_series_that_is_named_by_id_has_ended():
    past = history(T=[1, 1], A=[1, 1], B=[1, 1]).fillna("T")
    table = rc.TableReconciler(WLS, structure=TOTAL, id="shop", time="day").fit(past)
    with pytest.warns(ReconcileWarning, match="'B' .* ended"):
        assert_close(table.transform(forecasts(T=10, A=8).fillna("T"))["model"], [9, 9])


def test_a_store_closes_or_moves():
    sales = pd.DataFrame(
        {"region": list("NNS") * 3, "shop": list("ABC") * 3, "ds": np.arange(9) // 3, "y": 5}
    )
    past = aggregate(sales, structure="region/shop").assign(f=lambda t: t["y"] + 1)
    table = rc.TableReconciler(WLS, structure="region/shop").fit(past)
    base = past[past["ds"] == 0].drop(columns="y").reset_index(drop=True)
    with pytest.warns(ReconcileWarning, match="shop=B' .* closed"):
        result = table.transform(base.assign(f=[16, 11, 6, 6, 0, 6]))["f"]
    assert_close(result[[4, 1, 0]], [0, result[3], result[3] + result[5]])
    with pytest.warns(ReconcileWarning, match="moved to 'region=S/shop=B'"):
        result = table.transform(base.assign(region=[None, *"NSNSS"]))["f"]
    assert_close(result[:3], [result[3:].sum(), result[3], result[4:].sum()])


@pytest.mark.parametrize("kind", KINDS)
def test_the_planners_hand(kind):
    table = kind(
        TWO_DAYS.assign(pin=[None, 6, *[None] * 4], cap=[*[None] * 5, 5]).astype(
            {"pin": float, "cap": float}
        )
    )
    assert_close(plain(table, fixed="pin", upper="cap")["model"], [11.5, 6, 5.5, 10.5, 5.5, 5])
    assert_close(
        plain(table, rc.BottomUpReconciler(), fixed="pin", lower="cap")["model"],
        [11, 6, 5, 9, 4, 5],
    )
    fitted = shops(OLS, target=None, fixed="pin", models="model").fit(table)
    for series in ("A", "shop=A", {"shop": "A"}):
        why = fitted.explain(table, series, 1)
        assert dict(zip(why["cause"], why["change"], strict=True)) == pytest.approx(
            {"total": 1, "limits": 1}
        )
    with pytest.raises(ValueError, match=r"forecasts at 2 cannot .*'shop=B'"):
        plain(TWO_DAYS.assign(pin=[None] * 3 + [1, 1, 1]), fixed="pin")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_cutoff", [False, True])
def test_backtest_does_not_leak(kind, has_cutoff):
    table = cutoffs(walks(61), 4).drop(columns=[] if has_cutoff else "cutoff")
    fitted = shops({"wls": WLS})
    result = fitted.backtest(kind(table))
    result = result if kind is pd.DataFrame else result.to_pandas()
    first, last = (4, 56) if has_cutoff else (10, 50)
    assert result["day"].tolist() == table["day"][table["day"] > first].tolist()
    expected = fitted.fit(table[table["day"] <= last]).transform(table[table["day"] > last])
    assert_close(result["model/wls"][result["day"] > last], expected["model/wls"])


def test_evaluate_pools_by_level_and_horizon():
    table = cutoffs(walks(41), 2).assign(other=lambda t: 2 * t["model"] - t["y"], price=3)
    scores = evaluate(
        table, structure="shop", time="day", metrics=["rmse", "mae"], by=["level", "horizon"]
    )
    errors = (table["model"] - table["y"])[table["shop"].notna() & (table["day"] % 2 == 0)]
    assert scores.iloc[-2].tolist() == pytest.approx(
        ["shop", 2, "rmse", *np.sqrt(np.mean(errors**2)) * np.array([1, 2])]
    )
    relative = evaluate(pl.from_pandas(table), structure="shop", time="day", base="other")
    assert relative.to_dict("list") == {
        "level": ["total", "shop"],
        "metric": ["rmse"] * 2,
        "other": [1, 1],
        "model": pytest.approx([0.5] * 2),
    }


def test_searches_outside_and_inside():
    table = cutoffs(walks(61), 2)
    search = GridSearchCV(
        shops(), {"reconciler__covariance": ["ols", "wls"]}, cv=DateSplit(3, time="day")
    )
    scores = [
        search.fit(own).cv_results_["mean_test_score"] for own in (table, table.sort_values("shop"))
    ]
    assert_close(*scores)
    inner = GridSearchCV(
        rc.HorizonWiseReconciler(WLS),
        {"reconciler__covariance": ["ols", "wls"]},
        error_score="raise",
    )
    fitted = shops(inner).fit(table)
    assert np.isfinite(fitted.searches_["model"].cv_results_["mean_test_score"]).all()
    assert list(fitted.reconcilers_["model"].reconcilers_) == [1, 2]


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


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_warnings_name_their_group(n_jobs):
    sound, gappy = history(T=[1], A=[1], B=[1]), history(T=[1], A=[1], B=[np.nan])
    with pytest.warns(ReconcileWarning, match="In the group 'two': There are no residuals"):
        shops(by="land", n_jobs=n_jobs).fit(
            pd.concat([sound.assign(land="one"), gappy.assign(land="two")])
        )


def test_messages_name_the_model_and_the_way_out():
    with pytest.raises(ValueError, match="For 'empty'"):
        shops().fit(history(T=[1], A=[1], B=[1]).assign(empty=np.nan))
    with pytest.raises(ValueError, match="struc"):
        plain(ONE_DAY, None)


@pytest.mark.filterwarnings("ignore:The past errors are of one step")
@pytest.mark.parametrize("wrapper", [GaussianReconciler, CopulaReconciler])
@pytest.mark.parametrize("inner", [WLS, rc.BottomUpReconciler()])
def test_intervals_keep_to_overrides_and_limits(wrapper, inner):
    wide = walks(60)
    past = long(wide, model=wide.to_numpy() + np.random.default_rng(2).normal(size=wide.shape))
    base = forecasts(T=2000, A=1000, B=1000).assign(pin=[None, 900, None], cap=[None, None, 990])
    table = shops(wrapper(inner), fixed="pin", upper="cap", coverage=0.9).fit(past)
    result = table.transform(base.astype({"pin": float, "cap": float}))
    assert_close(result["model"], [1890, 900, 990], 1e-3)
    assert_close(result.loc[1, ["model-lo-90", "model-hi-90"]].astype(float), [900, 900], 1e-6)
    assert result["model-hi-90"][2] <= 990 + 1e-6
    assert result["model"].between(result["model-lo-90"] - 1e-6, result["model-hi-90"] + 1e-6).all()


def test_a_date_with_a_total_and_no_parts():
    table = TWO_DAYS[:4]
    assert_close(plain(table, absent="zero")["model"], [11, 5, 6, 0])
    with pytest.warns(ReconcileWarning, match="no forecasts for .*shop=A"):
        assert_close(plain(table, absent="unknown")["model"], [11, 5, 6, 12])


def test_a_search_that_splits_the_sums_apart_says_so():
    table = cutoffs(walks(21), 2)
    with pytest.warns(ReconcileWarning, match="DateSplit"):
        assert shops().fit(table).score(table.assign(model=table["y"] * 2)) == pytest.approx(0)


def test_the_default_reconciler_has_parameters():
    table = shops(None, target=None).set_params(reconciler__covariance="ols")
    assert_close(table.fit_transform(ONE_DAY)["model"], [11, 5, 6])
