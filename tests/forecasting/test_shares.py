"""Shares and ratios of small counts: their bounds, their intervals, and overrides in per cent."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reconcile as rc
from reconcile.exceptions import UnreliableWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*(lie above their intervals|residual is zero)")

ENDS = ["forecast-lo-80", "forecast-hi-80"]
DATES = pd.date_range("2024-01-01", periods=150)


def flights(sizes, chances):
    """Each carrier has a set number of flights a day, and each flight is late by chance."""
    carriers = pd.DataFrame({"carrier": list("ABCDEFGH")[: len(sizes)], "n": sizes, "p": chances})
    table = carriers.merge(pd.DataFrame({"ds": DATES}), how="cross")
    table["late"] = np.random.default_rng(0).binomial(table["n"], table.pop("p"))
    return table


def forecaster(model=None, **settings):
    return rc.ReconciledForecaster(
        model,
        structure="carrier",
        freq="D",
        target=["late", "n"],
        ratios={"share": ("late", "n")},
        **settings,
    )


def measure(result, name):
    return result[result["measure"] == name].reset_index(drop=True)


def test_the_intervals_of_a_share_are_those_of_its_binomial_law():
    sizes = np.array([1, 2, 2, 2, 5, 20, 20, 300])
    chances = np.array([0.5, 0.02, 0.25, 0.98, 0.5, 0.1, 0.9, 0.3])
    result = forecaster(coverage=0.8, closed=False).fit(flights(sizes, chances)).predict(1)
    lower, upper = measure(result, "share").dropna(subset="carrier")[ENDS].to_numpy().T
    law = stats.binom(sizes, chances)
    covered = law.cdf(upper * sizes + 1e-9) - law.cdf(lower * sizes - 1e-9)
    assert covered.min() > 0.7
    np.testing.assert_array_less(np.abs(lower * sizes - law.ppf(0.1)), 1 + law.std())
    np.testing.assert_array_less(np.abs(upper * sizes - law.ppf(0.9)), 1 + law.std())
    assert lower[1] == 0 and upper[3] == 1


def test_a_ratio_of_rare_counts_reaches_zero_though_it_is_no_share():
    table = flights([2, 2], [0.03, 0.5])
    table.loc[table["carrier"] == "B", "late"] *= 3
    ratio = measure(forecaster(coverage=0.8, closed=False).fit(table).predict(1), "share")
    assert ratio.loc[1, ENDS[0]] == 0 < ratio.loc[1, "forecast"]
    assert ratio.loc[2, "forecast"] > 1


def too_many_late(table, h, freq):
    """Forecast the means, but too high for the measure that varies."""
    by_series = table.groupby("unique_id")["y"]
    means = (by_series.mean() * np.where(by_series.std() > 0, 1.3, 1)).reset_index()
    days = pd.date_range(table["ds"].max(), periods=h + 1)[1:]
    return means.merge(pd.DataFrame({"ds": days}), how="cross")


@pytest.mark.slow
def test_a_share_stays_within_one():
    model = forecaster(too_many_late, coverage=0.8).fit(flights([10, 40], [0.9, 0.5]))
    result = model.predict(1)
    share = measure(result, "share")
    assert share.loc[1, "base"] > 1.1
    assert share.loc[1, ENDS[0]] < share.loc[1, "forecast"] == share.loc[1, ENDS[1]] == 1
    total, first, second = measure(result, "late")["forecast"]
    assert first == pytest.approx(10)
    assert total == pytest.approx(first + second)
    assert "between 0 and 1" in model.assumptions_.query("kind == 'ratio_range'")["text"].item()


@pytest.mark.parametrize(("argument", "share"), [("fixed", 0.5), ("upper", 0.25)])
def test_a_limit_on_a_share_leaves_the_uncertainty_of_its_denominator(argument, share):
    table = flights([400, 900], [0.3, 0.1])
    table["n"] += np.random.default_rng(1).integers(-50, 50, len(table))
    plan = pd.DataFrame([{"carrier": "A", "ds": "2024-05-30", "measure": "share", "plan": share}])
    result = forecaster(coverage=0.8).fit(table).predict(1, plan, **{argument: "plan"})
    late, flown = (measure(result, name).loc[1] for name in ("late", "n"))
    assert late["forecast"] == pytest.approx(share * flown["forecast"])
    assert late[ENDS[1]] == pytest.approx(share * flown[ENDS[1]])
    assert late[ENDS[0]] < late["forecast"] - 5


def test_a_price_that_rises_towards_one_is_not_held_there_in_silence():
    days = pd.date_range("2024-01-01", periods=60)
    table = pd.DataFrame({"carrier": "A", "ds": days, "units": 101.0})
    table["revenue"] = table["units"] * np.linspace(0.7, 0.999, len(days))
    model = rc.ReconciledForecaster(
        structure="carrier",
        freq="D",
        target=["units", "revenue"],
        ratios={"price": ("revenue", "units")},
    )
    with pytest.warns(rc.exceptions.AssumptionWarning, match="held at 1 for 'carrier=A'"):
        model.fit(table).predict(10)
    model.set_params(reconciler=rc.BottomUpReconciler())
    assert measure(model.fit(table).predict(10), "price")["forecast"].max() > 1.01


@pytest.mark.slow
def test_a_named_reconciler_keeps_a_share_above_one():
    model = forecaster(too_many_late, reconciler=rc.BottomUpReconciler())
    share = measure(model.fit(flights([10, 40], [0.9, 0.5])).predict(1), "share")
    assert share.loc[1, "forecast"] == pytest.approx(share.loc[1, "base"])


@pytest.mark.parametrize("spread", ["errors", "size"])
def test_an_override_in_per_cent_gets_a_warning(spread):
    model = forecaster().fit(flights([1000, 4000], [0.005, 0.2]))
    plan = pd.DataFrame([{"carrier": "A", "ds": "2024-05-30", "measure": "share", "plan": 0.5}])
    with pytest.warns(UnreliableWarning) as caught:
        model.predict(1, plan, fixed="plan", spread=spread)
    (warning,) = (record.message for record in caught)
    assert (warning.kind, warning.measure) == ("surprise", "late")
    assert warning.value == pytest.approx(0.5 * 1000)
    result = model.predict(1, plan.assign(plan=0.006), fixed="plan", spread=spread)
    assert measure(result, "share").loc[1, "forecast"] == 0.006


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_over_a_constant_denominator_a_share_and_its_numerator_have_one_interval(coverage):
    table = flights([7, 7, 7, 2000], [0.9, 0.5, 0.05, 0.001])
    result = forecaster(coverage=coverage, closed=False).fit(table).predict(3)
    late, share = measure(result, "late"), measure(result, "share")
    sizes = measure(result, "n")[["forecast"]].to_numpy().round()
    ends = list(late.filter(like="forecast-"))
    late[ends[1]] = late[[ends[1], "forecast"]].max(axis=1)  # A ratio's always holds its forecast.
    np.testing.assert_allclose(share[ends] * sizes, late[ends], atol=1e-9)
    assert (late[ends] <= sizes).all(axis=None)


def test_no_end_of_a_numerator_passes_that_of_its_denominator():
    table = flights([1, 1], [0.9, 0.8])
    rng = np.random.default_rng(1)
    table["n"] = rng.integers(6, 9, len(table))
    table["late"] = np.where(rng.random(len(table)) < 0.85, table["n"], 0)
    result = forecaster(coverage=0.8, closed=False).fit(table).predict(3)
    assert (measure(result, "late")[ENDS] <= measure(result, "n")[ENDS] + 1e-9).all(axis=None)


def test_a_fixed_denominator_cancels_none_of_the_numerators_error():
    table = varying_flights()
    known = pd.DataFrame({"carrier": ["A", "B"], "ds": "2024-05-30", "measure": "n", "plan": 1000})
    result = forecaster(coverage=0.8).fit(table).predict(1, known, fixed="plan")
    expected = measure(result, "late")[ENDS] / np.array([[2000], [1000], [1000]])
    np.testing.assert_allclose(measure(result, "share")[ENDS], expected)


@pytest.mark.parametrize("spread", ["errors", "size"])
@pytest.mark.parametrize(("argument", "far", "idle"), [("lower", 0.9, 0.001), ("upper", 0.01, 90)])
def test_a_limit_that_moves_a_ratio_far_gets_a_warning(spread, argument, far, idle):
    model = forecaster().fit(flights([200, 200], [0.1, 0.1]))
    plan = pd.DataFrame({"carrier": ["A", "B"], "ds": "2024-05-30", "measure": "share"})
    model.predict(1, plan.assign(plan=idle), spread=spread, **{argument: "plan"})
    with pytest.warns(UnreliableWarning) as caught:
        model.predict(1, plan.assign(plan=[0.1, far]), spread=spread, **{argument: "plan"})
    (warning,) = (record.message for record in caught)
    assert (warning.kind, warning.measure) == ("surprise", "late")
    assert warning.value == pytest.approx(far * 200)


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_a_chain_of_shares_is_cut_from_the_whole_down_in_any_order():
    rng = np.random.default_rng(0)
    table = flights([1, 1], [0.5, 0.5]).assign(n=100)
    table["flown"] = np.where(rng.random(len(table)) < 0.8, 100, 40)
    table["late"] = table["flown"] - rng.integers(0, 3, len(table))
    ratios = {"share": ("late", "flown"), "kept": ("flown", "n")}
    model = forecaster(coverage=0.9).set_params(target=["late", "flown", "n"], ratios=ratios)
    result = model.fit(table).predict(1)
    for name in ("late", "flown"):
        np.testing.assert_allclose(measure(result, name)["forecast-hi-90"][1:], 100)


def test_a_rate_starts_at_zero_just_where_its_count_does():
    rng = np.random.default_rng(0)
    table = flights([1] * 8, np.linspace(0.01, 0.05, 8))
    table["n"] = rng.integers(30, 130, len(table))
    table["late"] = rng.binomial(table["n"], np.repeat(np.linspace(0.01, 0.05, 8), len(DATES)))
    result = forecaster(coverage=0.8).fit(table).predict(7)
    is_zero = measure(result, "late")[ENDS[0]] == 0
    assert 0 < is_zero.mean() < 1
    np.testing.assert_array_equal(measure(result, "share")[ENDS[0]] == 0, is_zero)


def test_shares_that_have_always_summed_to_one_get_a_warning():
    table = flights([20, 30], [0.3, 0.5]).eval("punctual = n - late")
    ratios = {"share": ("late", "n"), "rest": ("punctual", "n")}
    model = forecaster().set_params(target=["late", "punctual", "n"], ratios=ratios)
    with pytest.warns(UnreliableWarning, match="always summed to 1") as caught:
        model.fit(table)
    assert ["share", "rest"] in [warning.message.subject for warning in caught]
    model.fit(table.eval("punctual = punctual // 2"))


def varying_flights():
    rng = np.random.default_rng(0)
    table = flights([1, 1], [0.5, 0.5])
    table["n"] = rng.integers(700, 1300, len(table))
    return table.assign(late=rng.binomial(table["n"], 0.8))


def test_a_limit_that_does_not_bind_leaves_every_interval_of_the_numerator():
    model = forecaster(coverage=0.8).fit(varying_flights())
    plan = pd.DataFrame({"carrier": ["A", "B"], "ds": "2024-05-30", "measure": "share", "plan": 1})
    free, capped = model.predict(1), model.predict(1, plan, upper="plan")
    np.testing.assert_allclose(measure(capped, "late")[ENDS], measure(free, "late")[ENDS])
