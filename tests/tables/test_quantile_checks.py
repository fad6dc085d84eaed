"""Quantiles of rates, in other units, under a ratio's limits, and over a known measure."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from scipy.special import ndtri
from shop_tables import DATA, OLS, long, retail, shops, walks

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, FallbackWarning, InputError, UnreliableWarning
from reconcile.probabilistic import GaussianReconciler, QuantileReconciler

# The forecasts here are drawn or chosen without regard to their history.
pytestmark = pytest.mark.filterwarnings("ignore:.*would be usual")

LEVELS = {"P10": 0.1, "P50": 0.5, "P90": 0.9}
N = np.nan
PAST = long(walks(60))[["shop", "day", "y"]]
BOTTOM = PAST.dropna(subset="shop")


def days(means, deviations, n_days=1, prefix=""):
    table = pd.DataFrame({"shop": [None, "A", "B"] * n_days})
    table["day"] = 100 + np.repeat(range(n_days), 3)
    for name, level in LEVELS.items():
        table[prefix + name] = np.tile(means + np.array(deviations) * ndtri(level), n_days)
    return table


RATES = days([0.25, 0.2, 0.3], [0.05, 0.05, 0.05], 12)


def test_the_quantiles_of_a_rate_are_refused_after_a_history_of_bottom_series():
    with pytest.raises(InputError, match="lie among their parts") as caught:
        shops(None).fit(BOTTOM).transform(RATES)
    assert (caught.value.kind, caught.value.subject) == ("rate", ["mean"])
    overruled = shops(None, quantiles=LEVELS, models="mean").fit(BOTTOM).transform(RATES)
    assert overruled["mean"][0] == pytest.approx(overruled["mean"][1:3].sum())


def test_the_evidence_of_a_rate_is_pooled_over_groups():
    past = pd.concat([BOTTOM.assign(item=item) for item in "xy"])
    rates = pd.concat([RATES[:18].assign(item=item) for item in "xy"])
    with pytest.raises(InputError, match="lie among their parts"):
        shops(None, by="item").fit(past).transform(rates)


def test_beside_actuals_that_add_up_a_rate_is_summed_with_a_warning():
    with pytest.warns(AssumptionWarning, match="summed even so"):
        shops(None).fit(PAST).transform(RATES)


def past_with_quantiles():
    means = PAST["y"] + np.random.default_rng(1).normal(0, 20, len(PAST))
    return PAST.assign(**{name: means + 20 * ndtri(level) for name, level in LEVELS.items()})


def test_wild_quantiles_of_several_dates_get_one_warning():
    past = DATA.past_table.rename(columns={"forecast": "P50"}).eval(
        "P10 = P50 - 10\nP90 = P50 + 10"
    )
    dates = np.sort(past["date"].unique())[-3:]
    table = past[past["date"].isin(dates)].drop(columns="sales")
    is_total = table[["region", "store", "product"]].isna().all(axis=1)
    table.loc[is_total, list(LEVELS)] += 300
    fitted = retail().fit(past)
    with pytest.warns(
        UnreliableWarning,
    ) as caught:
        fitted.transform(table)
    assert [(each.message.kind, each.message.subject) for each in caught] == [
        ("wild_spread", ["total"])
    ]


CASES = days([200, 120, 80], [5, 3, 4], prefix="y_").assign(pop=[210, 122, 88])
PEOPLE = PAST.assign(pop=2 * PAST["y"])


def shares(reconciler=None, mean="y_mean", **settings):
    target = {mean: "y", "pop": "pop"}
    return shops(reconciler, target=target, ratios={"share": (mean, "pop")}, **settings)


def test_a_known_measure_is_kept_and_its_null_sums_are_filled():
    of_bottom = PEOPLE.dropna(subset="shop")
    for past, table in [(PEOPLE, CASES), (of_bottom, CASES.assign(pop=[N, 122, 88]))]:
        result = shares().fit(past).transform(table)
        assert_close(result["pop"], [210, 122, 88])
        assert_close(result["share"], [200 / 210, 120 / 122, 80 / 88], 1e-6)


def test_a_known_measure_must_add_up():
    with pytest.raises(InputError, match="total at 100 is 215, and its parts sum to 210"):
        shares().fit(PEOPLE).transform(CASES.assign(pop=[215, 122, 88]))


def test_a_ratio_reconciler_cannot_keep_a_known_measure():
    with pytest.raises(ValueError, match="RatioReconciler moves both"):
        shares(rc.RatioReconciler(), "f").fit(PEOPLE.assign(f=PEOPLE["y"] + 1))


@pytest.mark.parametrize("target", ["y", {"y_mean": "y"}])
def test_a_measure_without_actuals_is_told_how_to_be_known(target):
    with pytest.raises(ValueError, match="'pop': 'pop'"):
        shops(None, target=target, ratios={"share": ("y_mean", "pop")}).fit(PEOPLE)


def test_a_limit_that_no_mean_reaches_changes_no_quantile():
    free = shares().fit(PEOPLE).transform(CASES)
    capped = shares(upper={"share": "cap"}).fit(PEOPLE).transform(CASES.assign(cap=1.0))
    assert_close(capped.filter(like="y_"), free.filter(like="y_"), 1e-6)


@pytest.mark.parametrize("argument", ["fixed", "upper"])
@pytest.mark.parametrize("row", [0, 1])
def test_a_ratios_limit_moves_the_mean_and_keeps_the_width(argument, row):
    table = CASES.assign(plan=np.where(np.arange(3) == row, 0.9, N))
    result = shares(**{argument: {"share": "plan"}}).fit(PEOPLE).transform(table)
    assert result["y_mean"][row] == pytest.approx(0.9 * CASES["pop"][row])
    widths = result["y_P90"] - result["y_P10"]
    np.testing.assert_allclose(widths, CASES["y_P90"] - CASES["y_P10"], rtol=0.15)


def test_a_measures_own_limit_still_binds_its_quantiles():
    table = CASES.assign(plan=[N, 0.98, N], most=[201, N, N])
    model = shares(fixed={"share": "plan"}, upper={"y_mean": "most"})
    result = model.fit(PEOPLE).transform(table)
    assert result["y_P90"][0] <= 201
    assert result["y_mean"][1] == pytest.approx(0.98 * 122)
    assert result["y_mean"][0] == pytest.approx(result["y_mean"][1:].sum())


def test_a_ratios_override_keeps_the_width_of_intervals_too():
    past = PEOPLE.assign(f=PEOPLE["y"] + np.random.default_rng(0).normal(0, 5, len(PEOPLE)))
    table = CASES[["shop", "day", "pop"]].assign(f=[200, 120, 80])
    gaussian = GaussianReconciler(OLS)
    free = shares(gaussian, "f").fit(past).transform(table)
    model = shares(gaussian, "f", fixed={"share": "plan"})
    result = model.fit(past).transform(table.assign(plan=[N, 0.9, N]))
    assert result["f"][1] == pytest.approx(0.9 * 122)
    assert_close(result["f-hi-90"] - result["f"], free["f-hi-90"] - free["f"], 1e-6)
    assert_close(result["pop-hi-90"], table["pop"])


@pytest.mark.parametrize("missing", [["P10", "P50", "P90"], ["P10", "P90"]])
def test_a_bottom_series_without_a_spread_is_named_and_a_sum_is_not(missing):
    fitted = shops(None).fit(PAST)
    given = days([2000, 1200, 800], [10, 8, 6], 2)
    of_sum = given.copy()
    of_sum.loc[0, list(LEVELS)] = N
    assert fitted.transform(of_sum)[list(LEVELS)].notna().all(axis=None)
    given.loc[2, missing] = N
    with pytest.warns(FallbackWarning, match="far too narrow") as caught:
        fitted.transform(given)
    assert [warning.message.subject for warning in caught] == [["shop=B"]]


@pytest.mark.parametrize("limits", [{}, {"upper": "cap"}])
def test_whole_quantiles_of_counts_come_back_whole(limits):
    counts = np.random.default_rng(0).binomial(7, [0.8, 0.5], (60, 2))
    past = long(pd.DataFrame(counts @ [[1.0, 1, 0], [1, 0, 1]]))[["shop", "day", "y"]]
    given = pd.DataFrame({"shop": [None, "A", "B"], "day": 100})
    given = given.assign(P10=[7, 4, 2], P50=[9, 6, 3], P90=[11, 7, 5])
    table = given.assign(cap=[12, 7, 7]) if limits else given
    result = shops(None, **limits).fit(past).transform(table)
    # The quantiles nearly agree already, so none should move by a whole count.
    np.testing.assert_array_equal(result[list(LEVELS)], given[list(LEVELS)])
    assert result["mean"][0] == pytest.approx(result["mean"][1:].sum())
    halves = shops(None).fit(past.eval("y = y * 0.99")).transform(given)
    assert (halves[list(LEVELS)] % 1 > 0).any(axis=None)


@pytest.mark.parametrize("kept", list(LEVELS))
def test_a_sums_lone_quantile_is_not_taken_for_its_mean(kept):
    given = days([260, 120, 80], [10, 8, 6])
    given.loc[0, [name for name in LEVELS if name != kept]] = N
    with pytest.warns(FallbackWarning, match="only one quantile"):
        assert_close(shops(None).fit(PAST).transform(given)["mean"], [200, 120, 80], 1e-6)


def test_zero_quantiles_of_a_series_that_has_had_zeros_are_not_doubted():
    past = BOTTOM.assign(y=BOTTOM["y"].mask(BOTTOM["day"] % 7 == 0, 0))
    result = shops(None).fit(past).transform(days([100, 0, 100], [20, 0, 20]))
    assert result["P50"][1] == 0


@pytest.mark.parametrize("correlation", [0.0, 0.5, 1.0])
def test_an_override_narrows_its_total_and_does_not_widen_the_other_series(correlation):
    of_total = np.sqrt(12**2 + 5**2 + 2 * correlation * 12 * 5)
    given = days([200, 100, 100], [of_total, 12, 5]).assign(pin=[N, 100, N])
    result = shops(None, fixed="pin").fit(PAST).transform(given)
    deviations = (result["P90"] - result["P10"]) / (2 * ndtri(0.9))
    np.testing.assert_allclose(deviations, [5, 0, 5], atol=0.2)


def test_an_override_of_a_sum_leaves_its_width_to_a_sum_beside_it():
    keys = pd.DataFrame({"region": list("NNSS"), "shop": list("ABCD")})
    hierarchy = rc.CrossSectionalHierarchy.from_keys(keys, "region/shop")
    means = hierarchy.constraints.summing @ np.full(4, 100.0)
    deviations = np.sqrt(hierarchy.constraints.summing @ np.array([144.0, 144, 9, 16]))
    past = np.random.default_rng(0).normal(100, 5, (60, 4)) @ hierarchy.constraints.summing.T
    given = {level: (means + deviations * ndtri(level))[None] for level in (0.1, 0.9)}
    fitted = QuantileReconciler(hierarchy=hierarchy).fit(None, past)
    lower, upper = fitted.predict_quantiles(given, [0.1, 0.9], fixed={"region=N": 200})
    after = (upper - lower)[0] / (2 * ndtri(0.9))
    np.testing.assert_allclose(after[[0, 1, 2, 5, 6]], [5, 0, 5, 3, 4], atol=0.3)


def test_past_quantiles_that_are_all_null_show_no_closure():
    is_a = PAST["shop"] == "A"
    bottom = BOTTOM.assign(y=np.where(is_a[BOTTOM.index], BOTTOM["day"] % 20 == 19, 100.0))
    given = days([100, 0, 100], [20, 0, 20])
    alone = shops(None).fit(bottom).transform(given)
    beside_nulls = shops(None).fit(pd.concat([bottom, given.assign(**dict.fromkeys(LEVELS, N))]))
    assert beside_nulls.transform(given)["mean"][1] == pytest.approx(alone["mean"][1])
    assert alone["mean"][1] > 0
