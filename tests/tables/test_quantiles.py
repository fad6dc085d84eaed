"""Columns of quantiles in, and the quantiles of coherent draws out."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL, assert_close
from scipy.special import ndtri
from shop_tables import OLS, long, plain, shops, walks

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, UnreliableWarning
from reconcile.probabilistic import QuantileReconciler
from reconcile.tables import aggregate, evaluate

# The forecasts here are drawn or chosen without regard to their history.
pytestmark = pytest.mark.filterwarnings("ignore:.*would be usual")

LEVELS = {"P10": 0.1, "P50": 0.5, "P90": 0.9}
NAMES = list(LEVELS)
N = np.nan
PAST = long(walks(60))


def with_quantiles(table, means, deviations):
    means, deviations = np.ravel(means), np.ravel(deviations)
    return table.assign(**{name: means + deviations * ndtri(p) for name, p in LEVELS.items()})


# The gap of 9 is shared by the variances 25, 9 and 16.
KEYS = pd.DataFrame({"shop": [None, "A", "B"], "day": 100})
DAY = with_quantiles(KEYS, [209, 120, 80], [5, 3, 4])
MEANS = [204.5, 121.62, 82.88]


def reconciled(table=DAY, reconciler=None, **settings):
    return shops(reconciler, **settings).fit(PAST).transform(table)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_past_actuals_are_enough(kind):
    fitted = pickle.loads(pickle.dumps(shops(None).fit(kind(PAST))))
    result = fitted.transform(kind(DAY))
    assert list(result.columns) == [*DAY.columns, "mean"]
    assert_close(result["mean"].to_numpy(), MEANS, 1e-6)
    expected = with_quantiles(KEYS, MEANS, [5, 3, 4])
    for name in NAMES:
        np.testing.assert_allclose(result[name].to_numpy(), expected[name], atol=0.5)


@pytest.mark.parametrize("has_past_forecasts", [False, True])
def test_a_table_gives_what_arrays_do(has_past_forecasts):
    actuals = walks(60).to_numpy()
    past_base = None
    past = PAST
    if has_past_forecasts:
        past_base = actuals + np.random.default_rng(1).normal(size=actuals.shape) * [5, 3, 4]
        past = with_quantiles(PAST, past_base, np.ones(actuals.shape))
    on_arrays = QuantileReconciler(hierarchy=TOTAL, n_samples=500).fit(past_base, actuals)
    base = {p: DAY[name].to_numpy()[None] for name, p in LEVELS.items()}
    result = shops(QuantileReconciler(n_samples=500)).fit(past).transform(DAY)
    assert_close(result["mean"], on_arrays.transform(base)[0], 1e-6)
    assert_close(result[NAMES].T, on_arrays.predict_quantiles(base, list(base))[:, 0], 1e-6)


@pytest.mark.parametrize(
    "names",
    [["q10", "q50", "q90"], ["0.1", "0.5", "0.9"], [0.1, 0.5, 0.9], ["f_p10", "f_p50", "f_p90"]],
)
def test_quantiles_come_back_under_their_names(names):
    table = DAY.rename(columns=dict(zip(NAMES, names, strict=True)))
    assert_close(reconciled(table)[[*names, "mean"]], reconciled()[[*NAMES, "mean"]])


def test_without_a_past_it_says_what_it_assumed():
    fitted = shops(None, target=None)
    with pytest.warns(AssumptionWarning, match="no past"):
        assert_close(fitted.fit_transform(DAY)["mean"], MEANS, 1e-6)
    assert {"quantiles", "no_past_for_quantiles"} <= set(fitted.assumptions_["kind"])
    assert fitted.roles_["P10"] == "quantile"


def test_the_actuals_of_the_bottom_series_are_enough():
    fitted = shops(None).fit(PAST.dropna())
    assert_close(fitted.transform(DAY)[[*NAMES, "mean"]], reconciled()[[*NAMES, "mean"]])
    with pytest.warns(UnreliableWarning, match="no aggregate rows"):
        fitted.transform(DAY.dropna())


def test_a_distribution_for_each_measure():
    table = pd.concat([KEYS, DAY[NAMES].add_prefix("a_"), 2 * DAY[NAMES].add_prefix("b_")], axis=1)
    fitted = shops(None, target={"a_mean": "y", "b_mean": "z"}, ratios={"r": ("b_mean", "a_mean")})
    result = fitted.fit(PAST.assign(z=2 * PAST["y"])).transform(table)
    assert_close(result["a_mean"], MEANS, 1e-6)
    assert_close(result["r"], [2, 2, 2], 1e-6)


def test_quantiles_that_cross_are_sorted():
    crossed = DAY.copy()
    crossed.loc[1, NAMES] = DAY.loc[1, NAMES[::-1]].to_numpy()
    with pytest.warns(AssumptionWarning, match="cross in 1 forecast, such as 'shop=A'"):
        assert_close(reconciled(crossed)[NAMES], reconciled()[NAMES])


def test_past_quantiles_that_cross_are_sorted_without_a_warning():
    noise = np.random.default_rng(0).normal(size=len(PAST))
    past = with_quantiles(PAST, PAST["y"] + noise, np.ones(len(PAST)))
    past.loc[past.index[:3], "P50"] = N
    crossed = past.rename(columns={"P10": "P90", "P90": "P10"})
    results = [shops(None).fit(table).transform(DAY)["mean"] for table in (past, crossed)]
    assert_close(*results)


def test_the_bottom_actuals_of_a_later_group_are_enough_too():
    first, later = (PAST.dropna().assign(land=land) for land in "NS")
    fitted = shops(None, by="land").fit(first).partial_fit(later)
    assert_close(fitted.transform(DAY.assign(land="S"))["mean"], MEANS, 1e-6)


def test_beside_a_point_forecast_they_are_models_unless_named():
    table = DAY.assign(ets=[12, 4, 5])
    with pytest.warns(AssumptionWarning, match="quantiles="):
        result = plain(table)
    assert_close(result["P50"], [206, 123, 83])
    assert result.equals(plain(table, quantiles=None))
    assert "mean" not in plain(DAY, models=NAMES)
    with (
        pytest.warns(AssumptionWarning, match="no past"),
        pytest.warns(AssumptionWarning, match="own 'mean' is not used"),
    ):
        named = plain(table.assign(mean=0.0), quantiles=LEVELS)
    assert_close(named["ets"], [11, 5, 6])
    assert_close(named["mean"], MEANS, 1e-6)


def test_a_price_is_no_point_forecast():
    with pytest.warns(AssumptionWarning, match="no past|lie among"):
        assert_close(plain(DAY.assign(price=[2.5, 2, 3]))["mean"], MEANS, 1e-6)


def test_quantiles_that_fit_did_not_see():
    two = pd.concat([KEYS, DAY[NAMES].add_prefix("a_"), 2 * DAY[NAMES].add_prefix("b_")], axis=1)
    result = reconciled(two)
    assert_close(result["a_mean"], MEANS, 1e-6)
    assert_close(result["b_P90"], 2 * result["a_P90"], 1e-6)
    on_points = shops(OLS).fit(PAST.assign(ets=PAST["y"] + 1))
    assert_close(on_points.transform(DAY)["mean"], MEANS, 1e-6)
    with pytest.raises(ValueError, match="no quantiles.*models="):
        reconciled(KEYS.assign(ets=1.0))
    with pytest.raises(ValueError, match="no column 'P50' for quantiles="):
        reconciled(DAY.drop(columns="P50"), quantiles=LEVELS)


def test_limits_hold_for_every_quantile():
    table = DAY.assign(pin=[N, 126, N], cap=[N, N, 84])
    result = reconciled(table, fixed="pin", upper="cap")
    assert_close(result.loc[1, [*NAMES, "mean"]].astype(float), [126] * 4)
    assert result.loc[2, "P10"] < result.loc[2, "P90"] <= 84
    assert_close(result.loc[0, NAMES].astype(float), result.loc[2, NAMES].astype(float) + 126, 1e-3)
    capped = rc.MinTReconciler(covariance="ols", bounds=(None, {"shop=B": 84}))
    assert reconciled(reconciler=capped).loc[2, "P90"] <= 84


def test_quantiles_follow_a_plan():
    result = reconciled(DAY.assign(pin=[409, N, N]), fixed="pin", spread="size")
    assert_close(result[[*NAMES, "mean"]], 2 * reconciled()[[*NAMES, "mean"]], 1e-6)


def test_intervals_and_several_reconcilers():
    result = reconciled(reconciler={"ols": OLS, "up": rc.BottomUpReconciler()}, coverage=0.8)
    assert result[NAMES].equals(DAY[NAMES])
    assert_close(result["mean/up"], [200, 120, 80], 1e-6)
    assert_close(result["mean/ols-hi-80"], result["P90/ols"])


def test_on_a_calendar():
    days = pd.date_range("2023-01-01", "2023-03-31")
    bottom = pd.DataFrame({"shop": np.repeat(["A", "B"], len(days)), "day": np.tile(days, 2)})
    bottom["y"] = np.random.default_rng(0).normal(100, 5, len(bottom))
    table = aggregate(bottom, structure="shop", time="day", grains=["day", "month"])
    is_day = table["grain"] == "day"
    past = table[is_day & (table["day"] < "2023-02-15")]
    future = table[(table["day"] >= "2023-02-15") | (~is_day & (table["day"] == "2023-02-01"))]
    means = future["y"] * np.where(future["grain"] == "day", 1, 1.02)
    future = with_quantiles(future.drop(columns="y"), means, np.sqrt(means) / 2)
    result = shops(None, grain="grain").fit(past).transform(future)
    assert (np.diff(result[NAMES].to_numpy()) > 0).all()
    total = result[result["shop"].isna()]
    so_far = past[past["shop"].isna() & (past["day"] >= "2023-02-01")]["y"].sum()
    by_grain = total.groupby("grain")["mean"].sum()
    assert by_grain["month"] == pytest.approx(by_grain["day"] + so_far)


@pytest.mark.slow
def test_judging_and_explaining():
    actuals = walks(60).to_numpy()
    deviations = np.tile([5, 3, 4], (60, 1))
    means = actuals + np.random.default_rng(1).normal(size=actuals.shape) * deviations
    tested = shops(None).backtest(with_quantiles(PAST, means, deviations), n_windows=2)
    scores = evaluate(
        tested, structure="shop", time="day", models="mean", metrics="coverage", by=None
    )
    assert scores["mean"][0] == pytest.approx(
        tested["y"].between(tested["P10"], tested["P90"]).mean()
    )
    assert 0.65 < scores["mean"][0] < 0.95
    why = shops(None).fit(PAST).explain(DAY, "A", 100)
    assert dict(zip(why["cause"], why["change"], strict=True)) == pytest.approx({"total": 1.62})


def test_groups_and_a_series_with_no_quantiles():
    past = pd.concat([PAST.assign(country=name) for name in "XY"])
    gappy = DAY.copy()
    gappy.loc[0, NAMES] = N
    table = pd.concat([DAY.assign(country="X"), gappy.assign(country="Y")])
    result = shops(None, by="country").fit(past).transform(table)
    assert_close(result["mean"], [*MEANS, 200, 120, 80], 1e-6)
    assert result[NAMES].notna().all(axis=None)


def test_later_actuals_of_the_bottom_series_are_enough_too():
    actuals = pd.DataFrame({"shop": ["A", "B"] * 40, "ds": np.repeat(range(40), 2)})
    actuals["y"] = np.random.default_rng(0).normal(100, 3, 80)
    ahead = pd.DataFrame({"shop": ["Total", "A", "B"], "ds": 40, "P10": [190, 95, 96]})
    ahead["P90"] = ahead["P10"] + 9
    updated = rc.TableReconciler(structure="shop").fit(actuals[:60]).partial_fit(actuals[60:])
    expected = rc.TableReconciler(structure="shop").fit(actuals).transform(ahead)
    pd.testing.assert_frame_equal(updated.transform(ahead), expected)


def test_a_mean_of_the_users_own_is_not_replaced_in_silence():
    with pytest.warns(AssumptionWarning, match="own 'mean' is not used.*rename it"):
        assert_close(reconciled(DAY.assign(mean=[1.0, 2, 3]))["mean"], MEANS, 1e-6)
    own = reconciled(DAY.assign(mean=[12.0, 4, 5]), OLS, models="mean")
    assert_close(own["mean"], [11, 5, 6])


@pytest.mark.parametrize("names", [["10", "50", "90"], ["lower", "median", "upper"]])
def test_names_like_quantiles_that_cannot_be_read(names):
    table = DAY.rename(columns=dict(zip(NAMES, names, strict=True)))
    with pytest.warns(AssumptionWarning, match="named like quantiles.*quantiles="):
        result = plain(table)
    assert_close(result[names[1]], [206, 123, 83])
    assert result.equals(plain(table, quantiles=None))


def two_measures(table):
    quantiles = [table[NAMES].add_prefix("y_"), 2 * table[NAMES].add_prefix("z_")]
    return pd.concat([table.drop(columns=NAMES), *quantiles], axis=1)


def test_a_ratio_of_means_needs_no_history():
    with pytest.warns(AssumptionWarning, match="no past"):
        result = plain(two_measures(DAY), ratios={"r": ("z_mean", "y_mean")})
    assert_close(result["y_mean"], MEANS, 1e-6)
    assert_close(result["r"], [2, 2, 2], 1e-6)


@pytest.mark.parametrize("past_has", ["actuals", "quantiles", "both measures"])
def test_only_the_quantiles_of_the_target_are_reconciled(past_has):
    past = PAST.assign(y=PAST["y"] / 10)  # Of the size of the forecasts.
    if past_has != "actuals":
        noise = np.random.default_rng(0).normal(size=len(past))
        past = two_measures(with_quantiles(past, past["y"] + noise, np.ones(len(past))))
    if past_has == "both measures":
        past["z"] = 2 * past["y"]
    table = two_measures(DAY)
    with pytest.warns(AssumptionWarning, match="target=") as caught:
        result = shops(None).fit(past).transform(table)
    assert [warning.message.subject for warning in caught] == [["z_P10", "z_P50", "z_P90"]]
    assert result["y_mean"][0] == pytest.approx(result["y_mean"][1:].sum())
    assert result.filter(like="z_").equals(table.filter(like="z_"))


@pytest.mark.parametrize("prefix", ["", "y_"])
@pytest.mark.parametrize("mean", [{}, {"mean": [209, 120, 80]}])
def test_quantiles_are_scored_as_one_distribution(prefix, mean):
    table = DAY.assign(y=[209, 130, 80], **mean).rename(columns={n: prefix + n for n in NAMES})
    metrics = ["mae", "coverage", "pinball"]
    scores = evaluate(table, structure="shop", time="day", metrics=metrics, by=None)
    assert list(scores.columns) == ["metric", "mean"]
    pinball = (0.1 * (DAY["P90"] - DAY["P10"]).sum() + 130 - DAY["P90"][1] + 0.5 * 10) / 9
    assert_close(scores["mean"], [10 / 3, 2 / 3, pinball], 1e-6)


def scores_of(metrics, **columns):
    """Score forecasts of an actual of 20."""
    table = pd.DataFrame({"shop": [None, "A"], "ds": 1, "y": 20, **columns})
    return evaluate(table, structure="shop", metrics=metrics, by=None)


def test_the_pinball_loss_uses_every_quantile_and_coverage_the_widest_pair():
    scores = scores_of(["pinball", "coverage"], P5=10, P10=11, P50=12, P90=13, P95=30)
    assert_close(scores["mean"], [(0.5 + 0.9 + 4 + 6.3 + 0.5) / 5, 1])


def test_the_pinball_loss_of_intervals_is_at_the_ends_of_the_widest():
    ends = {"f-lo-90": 10, "f-lo-80": 11, "f-hi-80": 13, "f-hi-90": 30}
    assert_close(scores_of("pinball", f=12, **ends)["f"], [0.5])


def test_quantiles_with_no_equal_tails_have_a_pinball_loss_but_no_coverage():
    assert_close(scores_of("pinball", P50=12, P90=13)["mean"], [(4 + 6.3) / 2])
    assert scores_of("coverage", P50=12, P90=13)["mean"].isna().all()


def test_quantiles_and_an_interval_at_the_same_probabilities_have_one_pinball_loss():
    alike = {"a_P10": 11, "a_P90": 13, "f": 12, "f-lo-80": 11, "f-hi-80": 13}
    assert_close(scores_of("pinball", **alike)[["f", "mean"]], [[3.6, 3.6]])


CASES = DAY.rename(columns={name: f"cases_{name}" for name in NAMES}).assign(pop=[3e5, 1e5, 2e5])
CASE_LEVELS = {f"cases_{name}": level for name, level in LEVELS.items()}


def rates(table, mean="cases_mean", rate="rate", has_past=True, **settings):
    settings = {"structure": "shop", "time": "day", "ratios": {rate: (mean, "pop")}, **settings}
    if not has_past:
        with pytest.warns(AssumptionWarning, match="There is no past"):
            return rc.TableReconciler(OLS, target=None, **settings).fit_transform(table)
    people = PAST["shop"].map({"A": 1e5, "B": 2e5}).fillna(3e5)
    past = PAST.assign(people=people, pop=people + np.random.default_rng(0).normal(size=len(PAST)))
    fitted = rc.TableReconciler(target={mean: "y", "pop": "people"}, **settings).fit(past)
    return fitted.transform(table)


@pytest.mark.parametrize("has_past", [True, False])
@pytest.mark.parametrize("quantiles", ["auto", CASE_LEVELS])
@pytest.mark.parametrize("mean", ["cases_mean", "mean"])
def test_quantiles_over_a_point_forecast(mean, quantiles, has_past):
    result = rates(CASES, mean, has_past=has_past, quantiles=quantiles)
    assert list(result.columns) == [*CASES.columns, mean, "rate"]
    assert_close(result[mean], MEANS, 1e-6)
    assert_close(result["rate"] * CASES["pop"], MEANS, 1e-6)


def test_a_single_distribution_is_scored_by_its_own_name():
    table = CASES.assign(y=[209, 130, 80])
    scores = evaluate(
        table, structure="shop", time="day", target={"cases_mean": "y"}, metrics="mae", by=None
    )
    assert_close(scores["cases_mean"], [10 / 3], 1e-6)


def test_no_quantile_is_suggested_for_a_mean():
    settings = {"structure": "shop", "time": "day", "target": None}
    misspelt = rc.TableReconciler(ratios={"rate": ("case_mean", "pop")}, **settings)
    for reconciler in (misspelt, rc.TableReconciler(models="case_mean", **settings)):
        with pytest.raises(ValueError, match="'case_mean'") as caught:
            reconciler.fit_transform(CASES)
        assert "Did you mean 'cases_P" not in str(caught.value)


@pytest.mark.parametrize("rate", ["rate", "rate_mean"])
def test_the_quantiles_of_a_rate_are_left_alone(rate):
    own = {f"rate_{name}": DAY[name] / CASES["pop"] for name in NAMES}
    result = rates(CASES.assign(**own), rate=rate)
    assert result[list(own)].equals(pd.DataFrame(own))
    assert_close(result[rate] * CASES["pop"], MEANS, 1e-6)


def test_the_quantiles_of_a_rate_are_no_model():
    table = KEYS.assign(cases=[12, 4, 5], pop=[30, 10, 20], rate_P10=0.2, rate_P90=0.5)
    settings = {"structure": "shop", "time": "day", "ratios": {"rate": ("cases", "pop")}}
    fitted = rc.TableReconciler(OLS, target=None, **settings)
    result = fitted.fit_transform(table)
    subjects = fitted.assumptions_.set_index("kind")["subject"]
    assert "rate_P10" in subjects["left_alone"]
    assert result[["rate_P10", "rate_P90"]].equals(table[["rate_P10", "rate_P90"]])
    assert_close(result["rate"], [11 / 30, 0.5, 0.3])
