"""`predict(..., spread="size")`, checked against plain arithmetic."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from shop_sales import forecaster, require_sums, sales

import reconcile as rc
from reconcile.exceptions import (
    AssumptionWarning,
    FallbackWarning,
    InfeasibleError,
    UnreliableWarning,
)

LEVELS = {"A": 10_000.0, "B": 10.0, "C": 300.0, "D": 100.0}


def monthly(end="2024-09-01", freq="MS", levels=LEVELS):
    dates = pd.date_range(end=end, periods=45, freq=freq)
    rng = np.random.default_rng(0)
    season = 1 + 0.3 * np.sin(np.arange(45) * np.pi / 6)
    shops = [
        pd.DataFrame({"region": region, "shop": shop, "ds": dates, "y": levels[shop] * season})
        for region, shop in zip("NNSS", levels, strict=True)
    ]
    table = pd.concat(shops, ignore_index=True)
    return table.assign(y=table["y"] * rng.uniform(0.9, 1.1, len(table)))


def fit(table, freq="MS", **settings):
    return rc.ReconciledForecaster(structure="region/shop", freq=freq, **settings).fit(table)


@cache
def fitted():
    return fit(monthly(), coverage=0.8)


def plan(*rows):
    table = pd.DataFrame(rows, columns=["region", "shop", "ds", "grain", "plan"])
    return table.assign(ds=pd.to_datetime(table["ds"]))


def planned(model, h, *rows):
    return model.predict(h, plan(*rows), fixed="plan", spread="size")


def wide(result, column="forecast"):
    """Return a column by date and by series, which is a shop, a region or "total"."""
    names = result["shop"].fillna(result["region"]).fillna("total")
    return result.assign(name=names).pivot(index="ds", columns="name", values=column)


def ratios(result):
    return wide(result) / wide(result, "statistical")


def test_a_cut_is_shared_pro_rata_and_intervals_follow():
    free = fitted().predict(3)
    budget = 0.9 * wide(free).loc["2024-11-01", "total"]
    result = planned(fitted(), 3, (None, None, "2024-11-01", None, budget))
    assert list(result.columns) == [*free.columns, "statistical"]
    np.testing.assert_array_equal(result["statistical"], free["forecast"])
    assert wide(result).loc["2024-11-01", "total"] == budget
    is_planned = result["ds"] == "2024-11-01"
    pd.testing.assert_frame_equal(result[free.columns][~is_planned], free[~is_planned], rtol=0)
    for name in ("forecast", "forecast-lo-80", "forecast-hi-80"):
        np.testing.assert_allclose(result[name][is_planned], 0.9 * free[name][is_planned])


def test_nested_overrides_leave_the_rest_to_the_free_series():
    before = wide(fitted().predict(1)).iloc[0]
    rows = [(None, None, "2024-10-01", None, 9000), ("S", "C", "2024-10-01", None, 500)]
    after = wide(planned(fitted(), 1, *rows)).iloc[0]
    free = ["A", "B", "D"]
    np.testing.assert_allclose(after[free], before[free] * 8500 / before[free].sum())
    assert after["C"] == 500


def test_another_branch_keeps_its_forecasts_and_intervals():
    free = fitted().predict(2)
    result = planned(fitted(), 2, ("S", None, "2024-10-01", None, 150))
    is_north = (free["region"] == "N").fillna(False).to_numpy(dtype=bool)
    pd.testing.assert_frame_equal(result[free.columns][is_north], free[is_north], check_exact=True)
    assert result["forecast"].between(result["forecast-lo-80"], result["forecast-hi-80"]).all()
    require_sums(result)


@pytest.mark.parametrize("date", ["2025-01-01", "2025-12-01", "2025-12-31"])
def test_a_years_total_is_shared_over_its_months(date):
    result = planned(fitted(), 15, ("S", None, date, "year", 6000))
    assert "grain" not in result
    south = wide(result, "statistical").loc["2025", "S"].sum()
    np.testing.assert_allclose(ratios(result).loc["2025", ["C", "D", "S"]], 6000 / south)
    assert (ratios(result).loc["2024"] == 1).all(axis=None)


@pytest.mark.parametrize("grains", [None, ["quarter", "year"]])
def test_the_actuals_count_towards_a_year_that_has_begun(grains):
    table = monthly()
    model = fit(table, grains=grains)
    result = planned(model, 3, ("S", None, "2024-01-01", "year", 5000))
    require_sums(result)
    if grains:
        assert wide(result.query("grain == 'year'"))["S"].item() == 5000
        result = result.query("grain == 'month'")
    sold = table.query("region == 'S' and ds >= '2024'")["y"].sum()
    to_come = wide(result, "statistical")["S"].sum()
    np.testing.assert_allclose(ratios(result)[["C", "D"]], (5000 - sold) / to_come)


def test_a_year_that_goes_on_after_the_horizon_has_the_same_months():
    rows = [("S", None, "2025-01-01", "year", 6000), ("S", "C", "2025-11-01", None, 0)]
    short = wide(planned(fitted(), 6, *rows))
    pd.testing.assert_frame_equal(short, wide(planned(fitted(), 15, *rows)).iloc[:6])


def test_a_fiscal_year():
    exact = planned(fitted(), 18, (None, None, "2025-04-01", "YS-APR", 1e5))
    assert wide(exact).loc["2025-04":"2026-03", "total"].sum() == pytest.approx(1e5)
    with pytest.warns(AssumptionWarning, match="from 2025-04-01 to 2026-03-31"):
        guessed = planned(fitted(), 18, (None, None, "2025-04-01", "year", 1e5))
    pd.testing.assert_frame_equal(guessed, exact)


@pytest.mark.slow
def test_months_that_are_dated_by_their_end():
    model = fit(monthly("2024-09-30", "ME"), "ME")
    rows = [("S", None, "2024-10-01", "quarter", 900), ("S", None, "2024-11-01", None, 100)]
    south = wide(planned(model, 4, *rows))["S"]
    assert south["2024-11-30"] == 100
    assert south.iloc[:3].sum() == pytest.approx(900)


@pytest.mark.parametrize(("period", "n_months"), [("2025", 12), (2025, 12), ("2025Q1", 3)])
def test_a_date_that_is_written_as_a_longer_period_is_its_total(period, n_months):
    table = pd.DataFrame({"ds": [period], "plan": [9000 * n_months]})
    total = wide(fitted().predict(15, table, fixed="plan", spread="size"))["total"]
    assert total.loc["2025"].iloc[:n_months].sum() == pytest.approx(9000 * n_months)


def test_a_day_within_a_month_does_not_stand_for_it():
    with pytest.raises(ValueError, match="2024-10-07 is not the date of a month"):
        planned(fitted(), 1, ("S", None, "2024-10-07", None, 5))


@pytest.mark.slow
def test_a_week_belongs_to_the_year_of_its_date():
    model = fit(monthly("2024-12-15", "W"), "W")
    with pytest.warns(AssumptionWarning, match="52 weeks dated 2025-01-05 to 2025-12-28"):
        result = planned(model, 56, (None, None, "2025-01-01", "year", 5e5))
    total = wide(result)["total"]
    assert total.loc["2025"].sum() == pytest.approx(5e5)
    assert (ratios(result).drop(total.loc["2025"].index) == 1).all(axis=None)


def test_limits_bind_only_where_they_are_broken():
    before = wide(fitted().predict(1)).iloc[0]
    table = plan(("S", None, "2024-10-01", None, None), ("N", None, "2024-10-01", None, None))
    table = table.assign(least=[2 * before["S"], 1.0], most=[np.inf, 1e9])
    result = fitted().predict(1, table, lower="least", upper="most", spread="size")
    np.testing.assert_allclose(ratios(result).iloc[0][list("ABCD")], [1, 1, 2, 2])


def test_the_reconcilers_own_limits_outlast_the_plan():
    limits = {"immutable": ["total"], "bounds": (None, {"region=S/shop=C": 400})}
    model = fit(monthly(), reconciler=rc.MinTReconciler(covariance="wls", **limits))
    with pytest.warns(UnreliableWarning, match="3,000"):
        result = planned(model, 1, ("S", None, "2024-10-01", None, 3000))
    total = wide(result, "base")["total"].item()
    expected = [total, total - 3000, 400, 2600]
    np.testing.assert_allclose(wide(result).iloc[0][["total", "N", "C", "D"]], expected)
    with pytest.raises(InfeasibleError, match="the reconciler's own limit on total") as caught:
        planned(model, 1, ("S", None, "2024-10-01", None, 1e6))
    assert caught.value.rows == [0]


@pytest.mark.slow
def test_days_that_are_stamped_on_their_eve_in_utc():
    table = sales(60)
    table["ds"] = table["ds"].dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC")
    result = planned(forecaster().fit(table), 52, (None, None, "2024-05-01", "month", 930))
    total = wide(result)["total"].tz_convert("Asia/Tokyo")
    assert total.loc["2024-05"].sum() == pytest.approx(930)


def test_closed_series_share_by_their_past_sizes():
    table = monthly()
    table.loc[(table["region"] == "S") & (table["ds"] > "2023"), "y"] = 0.0
    model = fit(table, closed=["region=S"], coverage=0.8)
    result = planned(model, 1, ("S", None, "2024-10-01", None, 80))
    past = table.groupby("shop")["y"].sum()[["C", "D"]]
    np.testing.assert_allclose(wide(result).iloc[0][["C", "D"]], 80 * past / past.sum())
    assert result["forecast"].between(result["forecast-lo-80"], result["forecast-hi-80"]).all()


def test_a_series_with_no_history_is_added_to_its_sums():
    rows = [("S", "E", "2024-11-01", None, 50), ("W", "F", "2024-10-01", "quarter", 90)]
    with pytest.warns(AssumptionWarning) as caught:
        result = planned(fitted(), 3, *rows)
    assert caught[0].message.subject == ["region=S/shop=E", "region=W/shop=F"]
    require_sums(result)
    change = wide(result) - wide(result, "statistical")
    expected = {"E": [0, 50, 0], "S": [0, 50, 0], "F": [30] * 3, "W": [30] * 3, "A": [0] * 3}
    for name, values in (expected | {"total": [30, 80, 30]}).items():
        np.testing.assert_allclose(change[name], values, atol=1e-9)
    shift = wide(result, "forecast-hi-80") - wide(fitted().predict(3), "forecast-hi-80")
    np.testing.assert_allclose(shift["total"], [30, 80, 30])
    assert fitted().hierarchy_.n_bottom == 4


def test_a_new_series_takes_its_part_of_a_budget():
    rows = [("S", "E", "2024-10-01", None, 50), ("S", None, "2024-10-01", None, 250)]
    with pytest.warns(AssumptionWarning):
        result = planned(fitted(), 1, *rows)
    south = wide(result, "statistical")["S"].item()
    np.testing.assert_allclose(ratios(result)[["C", "D"]], 200 / south)


def test_last_months_plan_still_works():
    current = ("S", "C", "2024-10-01", None, 170)
    old = [("S", "C", "2024-09-01", None, 1), ("X", "Y", "2023-01-01", "year", 1)]
    with pytest.warns(AssumptionWarning, match="2 figures") as caught:
        result = planned(fitted(), 1, *old, current)
    assert caught[0].message.rows == [0, 1]
    pd.testing.assert_frame_equal(result, planned(fitted(), 1, current))


def test_rows_after_the_horizon_are_left_out_with_a_warning():
    rows = [("S", "C", "2024-12-01", None, 7), ("S", "C", "2031-01-01", "year", 7)]
    with pytest.warns(FallbackWarning, match="Raise h"):
        result = planned(fitted(), 2, *rows)
    np.testing.assert_array_equal(result["forecast"], result["statistical"])


def test_a_blank_plan_changes_nothing():
    result = planned(fitted(), 2, ("S", "C", "2024-10-01", None, np.nan))
    np.testing.assert_array_equal(result["forecast"], result["statistical"])


def test_a_whole_result_can_be_handed_back_with_rounded_figures():
    free = fitted().predict(3)
    table = free.assign(plan=[float(f"{1.1 * value:.12g}") for value in free["forecast"]])
    result = fitted().predict(3, table, fixed="plan", spread="size")
    np.testing.assert_array_equal(result["forecast"], table["plan"])


def test_a_contradiction_names_its_rows_and_no_others():
    rows = [
        ("N", "B", "2024-11-01", None, 5),
        ("S", "C", "2024-10-01", None, 700),
        ("N", "B", "2024-10-01", None, 5),
        ("S", None, "2024-10-01", "quarter", 600),
    ]
    with pytest.raises(
        InfeasibleError, match="shop=C at 2024-10-01 = 700; region=S in the"
    ) as caught:
        planned(fitted(), 3, *rows)
    assert caught.value.rows == [1, 3]
    assert pickle.loads(pickle.dumps(caught.value)).rows == [1, 3]


def test_a_budget_below_what_has_been_sold_is_refused():
    with pytest.raises(InfeasibleError, match="in the history already"):
        planned(fitted(), 3, ("S", None, "2024-01-01", "year", 100))


@pytest.mark.slow
def test_only_a_series_that_has_been_negative_can_be_planned_so():
    table = monthly()
    table.loc[table["shop"].eq("B").idxmax(), "y"] = -1.0
    model = fit(table)
    with pytest.warns(UnreliableWarning, match="For a cut"):
        result = planned(model, 1, ("N", "B", "2024-10-01", None, -4))
    assert wide(result)["B"].item() == -4
    with pytest.raises(InfeasibleError, match="below zero"):
        planned(model, 1, ("N", "A", "2024-10-01", None, -4))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("Sx", None, "2024-04-11", None, 1), "no series.*Did you mean 'region=S'"),
        (("N", "a ", "2024-04-11", None, 1), "The history has 'region=N/shop=A'"),
        ((None, "A", "2024-04-11", None, 1), "no series"),
        (("N", "A", "2024-04-11 10:00", None, 1), "not the date of a day"),
        (("N", "A", "2024-04-11", "hour", 1), "finer"),
        (("N", "A", "2024-04-11", "yaer", 1), "Did you mean 'year'"),
        (("N", "B", "2024-04-11", "day", 1), "Keep one"),
    ],
)
@pytest.mark.slow
def test_a_row_that_cannot_be_placed_names_its_cause(row, cause):
    table = pd.concat([plan(("N", "B", "2024-04-11", None, 1)), plan(row)], ignore_index=True)
    with pytest.raises(ValueError, match=cause) as caught:
        forecaster().fit(sales(60)).predict(2, table, fixed="plan", spread="size")
    assert caught.value.rows[-1] == 1


def test_a_nonnegative_reconciler_refuses_a_negative_override_though_there_was_a_return():
    table = monthly()
    table.loc[table["shop"].eq("B").idxmax(), "y"] = -1.0
    model = fit(table, reconciler=rc.MinTReconciler(nonnegative=True))
    with pytest.raises(InfeasibleError) as caught:
        planned(model, 1, ("N", "B", "2024-10-01", None, -20))
    assert (caught.value.rows, caught.value.needs_negative) == ([0], True)


@pytest.mark.parametrize("factor", [10, 1e-3, 0.05 / 200])
def test_a_figure_in_other_units_is_a_surprise(factor):
    figure = factor * wide(fitted().predict(1))["C"].item()
    rows = [("N", "A", "2024-10-01", None, 0), ("S", "C", "2024-10-01", None, figure)]
    with pytest.warns(UnreliableWarning) as caught:
        planned(fitted(), 1, *rows)
    (surprise,) = (warning.message for warning in caught)
    assert (surprise.kind, surprise.value, surprise.count) == ("surprise", figure, 1)
    assert surprise.subject.startswith("region=S/shop=C")


@pytest.mark.parametrize("spread", ["errors", "size"])
def test_a_ratio_in_other_units_is_a_surprise(spread):
    table = monthly().assign(revenue=lambda rows: 2 * rows["y"])
    model = fit(table, target=["y", "revenue"], ratios={"price": ("revenue", "y")})
    future = plan(("S", "C", "2024-10-01", None, 200))
    with pytest.warns(UnreliableWarning) as caught:
        model.predict(1, future, fixed={"price": "plan"}, spread=spread)
    (surprise,) = (warning.message for warning in caught if warning.message.kind == "surprise")
    assert (surprise.measure, surprise.subject) == (
        "revenue",
        "region=S/shop=C at 2024-10-01 = 200",
    )


def test_a_date_that_is_written_as_a_quarter_is_no_month_when_spread_by_errors():
    table = pd.DataFrame({"ds": ["2024Q4"], "plan": [25_000]})
    result = fit(monthly(), grains=["quarter"]).predict(3, table, fixed="plan")
    assert wide(result.query("grain == 'quarter'"))["total"].item() == pytest.approx(25_000)


def test_spread_is_checked():
    with pytest.raises(ValueError, match="spread must be one of 'errors', 'size'"):
        fitted().predict(1, spread="pro rata")


@pytest.mark.filterwarnings("ignore::reconcile.exceptions.AssumptionWarning")
@pytest.mark.parametrize("name", ["C", "D", "E", "A", "total"])
def test_explain_gives_the_plans_part(name):
    table = plan(("S", None, "2024-10-01", None, 250), ("S", "E", "2024-10-01", None, 50))
    result = fitted().predict(1, table, fixed="plan", spread="size")
    causes = fitted().explain(1, name, "2024-10-01", table, fixed="plan", spread="size")
    forecast, statistical, base = (
        wide(result, column)[name].item() for column in ("forecast", "statistical", "base")
    )
    assert causes["change"].sum() == pytest.approx(forecast - base)
    assert causes.query("cause == 'plan'")["change"].sum() == pytest.approx(forecast - statistical)


@pytest.mark.slow
def test_polars_and_period_numbers():
    table = pl.DataFrame({"shop": [1, 2] * 20, "ds": np.arange(40) // 2, "y": [30.0, 10.0] * 20})
    table[0, "y"] = 33.0
    table[1, "y"] = 11.0
    model = rc.ReconciledForecaster(structure="shop", freq=1).fit(table)
    budget = pl.DataFrame({"shop": [None, 3], "ds": [20, 20], "plan": [25, 5]})
    with pytest.warns(AssumptionWarning):
        result = model.predict(1, budget, fixed="plan", spread="size")
    assert result["shop"].to_list() == [None, 1, 2, 3]
    np.testing.assert_allclose(result["forecast"], [25, 15, 5, 5])
