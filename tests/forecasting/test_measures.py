"""Several targets, and their ratios."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, InfeasibleError, UnreliableWarning

TARGETS = ["units", "revenue"]
PRICE = {"price": ("revenue", "units")}
ENDS = ["forecast-lo-80", "forecast-hi-80"]
NEXT = "2024-10-01"


def shops(n_months=45, seed=0):
    rng = np.random.default_rng(seed)
    keys = pd.DataFrame({"region": list("NNSS"), "shop": list("ABCD")})
    dates = pd.DataFrame({"ds": pd.date_range("2021-01-01", periods=n_months, freq="MS")})
    table = keys.merge(dates, how="cross")
    table["units"] = np.repeat([900, 40, 300, 100], n_months) * rng.lognormal(0, 0.15, len(table))
    table["price"] = np.repeat([2, 30, 5, 8], n_months) * rng.lognormal(0, 0.02, len(table))
    return table.assign(revenue=table["units"] * table["price"])


def forecaster(model=None, **settings):
    usual = {"structure": "region/shop", "freq": "MS", "target": TARGETS, "ratios": PRICE}
    return rc.ReconciledForecaster(model, **usual | settings)


@cache
def fitted():
    return forecaster(coverage=0.8).fit(shops())


def wide(result, column="forecast"):
    """Return a column by measure, and by series and date. A series is its last key, or "total"."""
    names = result["shop"].fillna(result["region"]).fillna("total")
    return result.assign(name=names).pivot(index=["name", "ds"], columns="measure", values=column)


def require_agreement(result):
    values = wide(result)
    np.testing.assert_allclose(values["price"] * values["units"], values["revenue"], rtol=1e-8)
    is_shop = values.index.get_level_values("name").str.fullmatch("[A-F]")
    np.testing.assert_allclose(
        values[is_shop].groupby("ds")[TARGETS].sum(), values.loc["total", TARGETS]
    )


def overrides(*rows):
    return pd.DataFrame(rows, columns=["region", "shop", "measure", "plan"]).assign(ds=NEXT)


def rows_of(result, measure):
    return result[result["measure"] == measure].drop(columns="measure").reset_index(drop=True)


def test_each_target_is_forecast_as_if_alone_and_a_ratio_is_their_quotient():
    result = fitted().predict(3)
    assert list(result.columns) == ["region", "shop", "ds", "measure", "base", "forecast", *ENDS]
    assert result.index.is_unique
    for target in TARGETS:
        alone = forecaster(target=target, ratios=None, coverage=0.8).fit(shops()).predict(3)
        pd.testing.assert_frame_equal(rows_of(result, target), alone, check_exact=True)
    require_agreement(result)
    base = wide(result, "base")
    np.testing.assert_allclose(base["price"], base["revenue"] / base["units"])


@pytest.mark.slow
def test_a_ratio_needs_no_column_and_polars_comes_back():
    table = pl.from_pandas(shops().drop(columns="price")).lazy()
    result = forecaster(coverage=0.8).fit(table).predict(2).collect()
    expected = fitted().predict(2)
    assert result["measure"].to_list() == expected["measure"].to_list()
    np.testing.assert_allclose(result["forecast"], expected["forecast"])


@pytest.mark.slow
def test_a_ratios_intervals_allow_for_errors_that_cancel():
    table = shops(120)
    is_later = table["ds"] >= "2029"
    result = forecaster(coverage=0.8).fit(table[~is_later]).predict(12)
    tested = rows_of(result, "price").merge(table, on=["region", "shop", "ds"])
    assert 0.65 < tested["price"].between(*(tested[end] for end in ENDS)).mean() < 0.98
    # Prices scatter by 2%, and units by 15%.
    assert ((tested[ENDS[1]] - tested[ENDS[0]]) / tested["forecast"]).max() < 0.12


@pytest.mark.parametrize("spread", ["errors", "size"])
def test_an_override_of_a_price_holds_and_moves_the_revenue(spread):
    before = wide(fitted().predict(1)).xs(NEXT, level="ds")
    plan = overrides(("S", "C", "price", 7.0), ("N", None, "price", 3.0))
    result = fitted().predict(1, plan, fixed="plan", spread=spread)
    require_agreement(result)
    after = wide(result).xs(NEXT, level="ds")
    assert after.loc[["C", "N"], "price"].to_list() == [7, 3]
    np.testing.assert_array_equal(after["units"], before["units"])
    assert result["forecast"].between(*(result[end] for end in ENDS)).all()
    if spread == "size":
        assert after.loc["D", "revenue"] == before.loc["D", "revenue"]
        pd.testing.assert_frame_equal(wide(result, "statistical").xs(NEXT, level="ds"), before)


@pytest.mark.parametrize("spread", ["errors", "size"])
@pytest.mark.parametrize("other", [("units", 100.0), ("revenue", 700.0)])
def test_two_of_the_three_give_the_third(spread, other):
    plan = overrides(("S", "C", "price", 7.0), ("S", "C", *other))
    result = fitted().predict(1, plan, fixed="plan", spread=spread)
    np.testing.assert_allclose(wide(result).loc["C", [*TARGETS, "price"]], [[100, 700, 7]])
    require_agreement(result)


@pytest.mark.parametrize("spread", ["errors", "size"])
def test_three_that_disagree_are_refused(spread):
    plan = overrides(*(("S", "C", measure, 7.0) for measure in ("price", *TARGETS)))
    with pytest.raises(InfeasibleError, match="shop=C"):
        fitted().predict(1, plan, fixed="plan", spread=spread)


def test_a_conflict_names_the_row_of_the_price():
    plan = overrides(("N", "A", "units", 900), ("S", "C", "price", 7), ("S", None, "revenue", 10))
    with pytest.raises(InfeasibleError, match="^revenue: ") as caught:
        fitted().predict(1, plan, fixed="plan", spread="size")
    assert caught.value.rows == [1, 2]


@pytest.mark.parametrize("spread", ["errors", "size"])
def test_a_limit_on_a_price(spread):
    plan = overrides(("S", "C", "price", 6.0), ("S", "D", "price", 1.0))
    prices = wide(fitted().predict(1, plan, lower="plan", spread=spread))["price"]
    assert prices["C"].item() == pytest.approx(6)
    assert prices["D"].item() > 7


def test_a_years_price_includes_the_months_that_have_passed():
    plan = overrides(("S", "C", "price", 5.5)).assign(ds="2024-01-01", grain="year")
    to_come = wide(fitted().predict(3, plan, fixed="plan", spread="size")).loc["C"].sum()
    sold = shops().query("shop == 'C' and ds >= '2024'")[TARGETS].sum()
    year = sold + to_come[TARGETS]
    assert year["revenue"] / year["units"] == pytest.approx(5.5)


def test_a_new_series_is_planned_by_its_units_and_price():
    plan = overrides(("S", "E", "price", 4.0), ("S", "E", "units", 50.0))
    with pytest.warns(AssumptionWarning) as caught:
        result = fitted().predict(1, plan, fixed="plan", spread="size")
    assert len(caught) == 1
    assert wide(result).loc["E", "revenue"].item() == 200
    require_agreement(result)


def test_the_measure_can_be_named_by_a_dict_or_by_the_column():
    plan = overrides(("S", "C", "price", 7.0))
    expected = fitted().predict(1, plan, fixed="plan")
    plain = plan.drop(columns="measure")
    pd.testing.assert_frame_equal(fitted().predict(1, plain, fixed={"price": "plan"}), expected)
    named = plain.rename(columns={"plan": "price"})
    pd.testing.assert_frame_equal(fitted().predict(1, named, fixed="price"), expected)
    with pytest.raises(ValueError, match="Add a column 'measure'"):
        fitted().predict(1, plain, fixed="plan")
    with pytest.raises(ValueError, match="Row 0 .* is 'prize'"):
        fitted().predict(1, plan.assign(measure="prize"), fixed="plan")


@pytest.mark.slow
def test_coarse_periods_have_the_quotient_of_their_sums():
    result = forecaster(grains=["quarter"], coverage=0.8).fit(shops()).predict(3)
    months, quarter = (wide(result[result["grain"] == grain]) for grain in ("month", "quarter"))
    sums = months.groupby("name").sum()
    np.testing.assert_allclose(quarter["price"], sums["revenue"] / sums["units"])


def test_a_closure_warns_for_the_measure_in_which_it_matters():
    table = shops()
    table.loc[table["shop"] == "B", "revenue"] *= 10  # Most of the revenue, and 3% of the units.
    table.loc[(table["shop"] == "B") & (table["ds"] > "2024"), TARGETS] = 0.0
    with pytest.warns(AssumptionWarning) as caught:
        forecaster(target=["revenue", "units"]).fit(table)
    (warning,) = (record.message for record in caught)
    assert (warning.kind, warning.measure) == ("closed", "revenue")


@pytest.mark.slow
def test_a_closed_series_has_no_price():
    table = shops()
    table.loc[(table["shop"] == "D") & (table["ds"] > "2023"), TARGETS] = 0.0
    model = forecaster(coverage=0.8).fit(table)
    (text,) = model.assumptions_.query("kind == 'closed'")["text"]
    assert text.startswith("'region=S/shop=D'")  # It holds for both measures, so it names none.
    assert model.closed_ == ["region=S/shop=D"]
    prices = rows_of(model.predict(1), "price").set_index("shop")
    assert prices[["forecast", *ENDS]].isna().all(axis=1).to_list() == [False] * 6 + [True]


def too_few_at_b(table, h, freq):
    """Forecast the mean, but next to nothing for shop B's units, the smallest series."""
    means = table.groupby("unique_id").agg(y=("y", "mean"), ds=("ds", "max")).reset_index()
    means["y"] *= np.where(means["y"] < 60, 0.001, 1)
    return pd.concat(
        means.assign(ds=means["ds"] + pd.DateOffset(months=step + 1)) for step in range(h)
    )


@pytest.mark.slow
def test_a_price_stays_near_its_past_values():
    table = shops()
    model = forecaster(too_few_at_b, coverage=0.8).fit(table)
    result = model.predict(12)
    require_agreement(result)
    rare = wide(result).loc["B"]
    past = table.query("shop == 'B'")["price"]
    alone = (
        forecaster(too_few_at_b, target="revenue", ratios=None)
        .fit(table)
        .predict(12)
        .query("shop == 'B'")
    )
    limits = np.outer([past.min() / 2, past.max() * 2], rare["units"])
    assert not np.allclose(rare["revenue"], alone["forecast"])
    np.testing.assert_allclose(rare["revenue"], np.clip(alone["forecast"], *limits))
    assert "ratio_range" in model.assumptions_["kind"].to_list()

    date = rare.index[np.argmax(rare["revenue"].to_numpy() != alone["forecast"].to_numpy())]
    causes = model.explain(12, "B", date, measure="revenue")
    assert causes["cause"].iloc[-1] == "range of a ratio"
    base = wide(result, "base").loc[("B", date), "revenue"]
    assert causes["change"].sum() == pytest.approx(rare.loc[date, "revenue"] - base)

    plan = overrides(("N", "B", "revenue", 4000.0)).assign(ds=date)
    for spread in ("errors", "size"):
        planned = model.predict(12, plan, fixed="plan", spread=spread)
        assert wide(planned).loc[("B", date), "revenue"] == 4000
    np.testing.assert_array_equal(planned["statistical"], result["forecast"])


@pytest.mark.slow
def test_a_named_reconciler_keeps_its_answer():
    settings = {"model": too_few_at_b, "reconciler": rc.BottomUpReconciler()}
    result = forecaster(**settings).fit(shops()).predict(12)
    alone = forecaster(target="revenue", ratios=None, **settings).fit(shops()).predict(12)
    pd.testing.assert_frame_equal(rows_of(result, "revenue"), alone)


@pytest.mark.slow
def test_what_concerns_one_target_names_it():
    table = shops()
    table.loc[5, "revenue"] = -1.0
    texts = forecaster().fit(table).assumptions_.query("kind == 'nonnegative'")["text"]
    assert [text[:13] for text in texts] == ["units: No val", "revenue: Only"]


@pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")
def test_one_target_differs_from_a_list_of_one_only_by_its_name():
    table = shops()
    alone = forecaster(target="units", ratios=None, coverage=0.8).fit(table)
    listed = forecaster(target=["units"], ratios=None, coverage=0.8).fit(table)
    plan = pd.DataFrame({"region": ["N"], "shop": None, "ds": NEXT, "plan": 1200})
    for call in (
        lambda model: model.predict(2),
        lambda model: model.predict(2, plan, fixed="plan"),
        lambda model: model.predict(2, plan, fixed="plan", spread="size"),
        lambda model: model.explain(2, "A", NEXT),
        lambda model: model.backtest(2, 1),
    ):
        pd.testing.assert_frame_equal(call(alone), call(listed).drop(columns="measure"))
    for model, prefix in ((alone, ""), (listed, "units: ")):
        assert f"\n{prefix}The base forecasts" in model.summary()
        with pytest.raises(ValueError, match=f"^{prefix}h must be"):
            model.predict(0)
        with pytest.raises(InfeasibleError) as caught:
            model.predict(1, plan.assign(most=5), fixed="plan", upper="most", spread="size")
        assert str(caught.value).startswith("units: ") == bool(prefix)
        with pytest.raises(ValueError, match=f"^{prefix}The history has 1 period"):
            model.fit(table[table["ds"] == "2021-01-01"])


def test_one_target_may_have_a_key_called_measure():
    table = shops().rename(columns={"shop": "measure"})
    model = forecaster(structure="measure", target="units", ratios=None).fit(table)
    plan = pd.DataFrame({"measure": ["B"], "ds": NEXT, "plan": 70})
    for spread in ("errors", "size"):
        result = model.predict(1, plan, fixed="plan", spread=spread)
        assert result.set_index("measure").loc["B", "forecast"] == pytest.approx(70)


def test_no_measure_is_a_regressor():
    seen = set()

    def last(table, h, freq, X_df):
        seen.update(table.columns)
        return X_df[["unique_id", "ds"]].merge(table.groupby("unique_id")["y"].last().reset_index())

    table = shops().assign(promotion=np.arange(180) % 2)
    future = pd.DataFrame({"ds": [NEXT], "promotion": [1]})
    result = forecaster(last, coverage=0.8).fit(table).predict(1, future)
    assert seen == {"unique_id", "ds", "y", "promotion"}
    require_agreement(result)
    assert result["forecast"].between(*(result[end] for end in ENDS)).all()


@pytest.mark.slow
def test_update_equals_a_fit_on_all_rows_and_pickles_keep_their_answers():
    table = shops()
    is_later = table["ds"] >= "2024-07"
    model = clone(fitted()).fit(table[~is_later])
    model = pickle.loads(pickle.dumps(model)).update(table[is_later].drop(columns="price"))
    pd.testing.assert_frame_equal(model.predict(3), fitted().predict(3))


@pytest.mark.slow
def test_a_target_that_ends_early_is_forecast_for_the_same_dates():
    table = shops()
    table.loc[table["ds"] == "2024-09-01", "revenue"] = np.nan
    with pytest.warns(AssumptionWarning, match="'revenue' has no value yet at 2024-09-01"):
        result = forecaster().fit(table).predict(1)
    assert (result["ds"] == NEXT).all()
    assert wide(result).loc["A", "price"].item() == pytest.approx(2, rel=0.1)


@pytest.mark.slow
def test_score_and_backtest_are_those_of_each_target():
    table = shops()
    past, later = table[table["ds"] < "2024"], table[table["ds"] >= "2024"]
    model = forecaster(coverage=0.8).fit(past)
    scores = model.backtest(3, 2)
    assert list(scores.columns) == ["measure", "level", "metric", "base", "forecast"]
    relative = []
    for target in TARGETS:
        alone = forecaster(target=target, ratios=None, coverage=0.8).fit(past)
        pd.testing.assert_frame_equal(rows_of(scores, target), alone.backtest(3, 2))
        relative.append(1 - alone.score(later))
    assert model.score(later) == pytest.approx(1 - np.sqrt(np.prod(relative)))


@pytest.mark.slow
def test_the_backtest_of_a_ratio():
    table = shops()
    bias = fitted().backtest(2, 1, metrics="bias").set_index(["measure", "level"])["forecast"]
    forecasts = wide(forecaster().fit(table[table["ds"] < "2024-08"]).predict(2)).loc["total"]
    sums = table.groupby("ds")[TARGETS].sum().iloc[-2:]
    errors = forecasts["price"] - sums["revenue"] / sums["units"]
    assert bias["price", "total"] == pytest.approx(errors.mean())


def test_explain_adds_up_for_every_measure():
    plan = overrides(("S", "C", "price", 7.0))
    limits = {"fixed": "plan", "spread": "size"}
    result = fitted().predict(1, plan, **limits)
    moves = (wide(result) - wide(result, "base")).loc["S"].iloc[0]
    causes = fitted().explain(1, "S", NEXT, plan, **limits)
    np.testing.assert_allclose(causes.groupby("measure")["change"].sum(), moves)
    of_price = fitted().explain(1, "S", NEXT, plan, measure="price", **limits)
    assert of_price["cause"].to_list() == ["revenue", "units"]


def test_summary_names_each_measure():
    starts = [line.split(":")[0] for line in fitted().summary().splitlines()]
    assert starts[2:7] == ["units", "units", "revenue", "revenue", "price"]


@pytest.mark.parametrize(("measure", "shown"), [(None, "units"), ("price", "price")])
def test_plot_draws_one_measure(measure, shown):
    result = fitted().predict(3)
    ax = fitted().plot(result, measure=measure, ax=Figure().subplots())
    sums = shops().groupby("ds")[TARGETS].sum().iloc[-1]
    last_values = [line.get_ydata()[-1] for line in ax.lines if len(line.get_ydata())]
    assert ax.get_ylabel() == shown
    assert np.isclose(last_values, wide(result).loc["total", shown].iloc[-1]).any()
    assert np.isclose(last_values, {**sums, "price": sums["revenue"] / sums["units"]}[shown]).any()


@pytest.mark.slow
def test_a_ratios_column_in_other_units_is_pointed_out():
    with pytest.warns(UnreliableWarning, match="100 times its numerator"):
        forecaster().fit(shops().assign(price=lambda table: 100 * table["price"]))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"target": "units"}, "'revenue', which is not among the columns in target="),
        ({"target": [*TARGETS, "price"]}, "in ratios= too"),
        ({"target": ["units", "units"]}, "distinct"),
        ({"target": []}, "distinct"),
        ({"target": [*TARGETS, "cots"]}, "no column 'cots'"),
        ({"regressors": ["price"]}, "forecast itself"),
        ({"structure": "measure"}, "Rename yours"),
    ],
)
def test_bad_arguments(settings, cause):
    with pytest.raises(ValueError, match=cause):
        forecaster(**settings).fit(shops().assign(measure=lambda table: table["shop"]))
