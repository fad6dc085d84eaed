"""`reconcile forecast --plan` reads a plan as a planner writes it. The sales end in Sep 2024."""

import numpy as np
import pandas as pd
import pytest
from command_line import K, read, sales
from oracle import assert_close
from planner import by_series, long_result, monthly_sales, notes

LONG = "region,shop,ds,plan\n"
JANUARY = "2025-01-01"


@pytest.fixture
def planned(firm):
    """Return the forecasts with and without a plan, as dates by series, and the notes."""

    def call(plan, *more, **settings):
        status, out, err = firm(*more, plan=plan, **settings)
        assert status == 0, err
        table = long_result(out)
        return by_series(table), by_series(table, "statistical"), notes(err)

    return call


@pytest.mark.slow
@pytest.mark.parametrize(
    "plan",
    [
        LONG + "North,,2025-01-01,900\nSouth,C,2025-01-01,\n",
        LONG + "north,Total,2025-01-31,900\n",
        LONG + "North Total,,Jan 2025,900\n",
        "Budget 2025\n\nRegion;Month;Plan;Comment\nNorth;2025-01;900,0;agreed\n",
        "region,shop,ds,grain,plan\nNorth,,2025-01-01,month,900\n",
        "region,shop,Dec 2024,Jan 2025,2025\nTotal,Total,,,\nNorth,Total,,900,\nNorth,A,,,\n",
        "region,Jan-25,Feb-25,Total\nNorth,$900,,900\nSouth,,,0\n",
        ",,2024,2025\nregion,shop,Dec,Jan\nNorth,A,,\n,B,,\nNorth Total,,,900\n",
    ],
)
def test_each_shape_is_shared_pro_rata_and_leaves_the_rest(planned, plan):
    after, before, _ = planned(plan)
    expected = before.copy()
    north = ["North", "North/A", "North/B"]
    expected.loc[JANUARY, north] *= 900 / before.loc[JANUARY, "North"]
    expected["total"] = expected["North"] + expected["South"]
    assert_close(after, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plan",
    [
        "region,shop,ds,grain,plan\n,,2025-01-01,year,18000\n",
        "region,shop,ds,grain,plan\n,,2025-12-31,Year,18000\n",
        LONG + "Grand Total,,2025,18000\n",
        "year,plan\n2025,18000\n",
        "region,shop,Jan 2025,2025 Total\nTotal,,,18000\n",
    ],
)
def test_a_years_budget_is_shared_over_months_and_series(planned, plan):
    after, before, _ = planned(plan)
    assert_close(after[3:], before[3:] * 18000 / before["total"][3:].sum())
    assert_close(after[:3], before[:3])


def test_a_year_that_has_begun_counts_its_actuals(planned):
    sold = monthly_sales().query("ds >= '2024-01-01'")["y"].sum()
    after, before, _ = planned(LONG + f",,2024,{sold + 3000}\n")
    assert_close(after[:3], before[:3] * 3000 / before["total"][:3].sum())


def test_a_budget_may_reach_past_the_horizon(planned):
    plan = LONG + ",,2025,+10%\nNorth,A,2025-11-01,2000\nNorth,A,2026-01-01,5\n"
    whole, before, _ = planned(plan)
    assert_close(whole["total"][3:].sum(), 1.1 * before["total"][3:].sum())
    after, _, said = planned(plan, horizon=6)
    assert_close(after, whole[:6])
    assert "--horizon 15 shows it all" in said[1]
    assert "left out 1 figure for periods after the horizon" in said[0] and "line 4" in said[0]


def test_last_months_plan_loses_only_what_is_over(planned):
    plan = (
        LONG + "North,A,2024-10-01,700\nNorth,Gone,2024-10-01,5\nNorth,A,2024-11-01,800\n,,2023,1"
    )
    after, _, said = planned(plan, n_months=34)
    assert after["North/A"].iloc[0] == 800
    assert "North/Gone" not in after
    assert "left out 3 figures for periods that have their actuals now, such as line 2" in said[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("+5%", lambda before: 1.05 * before),
        ("5 %", lambda before: 1.05 * before),
        ("−2.5%", lambda before: 0.975 * before),
        ("+90%", lambda before: 1.9 * before),
        ("-100%", lambda before: 0),
        ("0", lambda before: 0),
        (">=2000", lambda before: 2000),
        ("max 500", lambda before: 500),
        ("100 to 5000", lambda before: before),
        ('"1,200.50"', lambda before: 1200.5),
        ("n/a", lambda before: before),
    ],
)
def test_what_can_be_typed(planned, typed, expected):
    after, before, _ = planned(LONG + f"North,A,{JANUARY},{typed}\n")
    assert_close(after.loc[JANUARY, "North/A"], expected(before.loc[JANUARY, "North/A"]))
    assert_close(after["North/B"], before["North/B"])


def test_columns_of_limits(planned):
    after, before, _ = planned(
        "region,shop,ds,lower,upper\nNorth,A,2025-01-01,,500\nSouth,,2025-01-01,1000,2000\n"
    )
    assert_close(after.loc[JANUARY, ["North/A", "South"]], [500, 1000])
    assert_close(after["North/B"], before["North/B"])


def test_a_shop_needs_no_region_nor_its_leading_zeros(planned):
    assert planned("shop,ds,plan\n007,2025-01-01,150\n")[0].loc[JANUARY, "South/007"] == 150
    after, _, _ = planned(LONG + "North,A,2025-01-01,900\n,C,2025-01-01,300\nSouth,7,2025-01,150\n")
    assert after.loc[JANUARY, ["North/A", "South/C", "South/007"]].tolist() == [900, 300, 150]


def test_a_new_item_adds_to_its_totals_and_is_named(planned):
    after, before, said = planned(LONG + "Nrth,D,2025-01-01,50\n")
    assert_close(after["total"] - before["total"], 50 * (after.index == JANUARY))
    assert "'Nrth / D' has no sales" in said[0]
    assert said[0].endswith("(line 2). Did you mean 'North'?")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (LONG + "North,A,2025-01-01,ten\n", "line 2: 'ten' is no figure"),
        (LONG + "North,A,2025-01-01,+50\n", "'+50' may be the figure itself, or that much more"),
        (LONG + "North,A,2025-01-01,90%\n", "90% may mean that share of the forecast"),
        (LONG + "North,A,2025-01-01,=B2*2\n", "a formula that was saved as text"),
        (LONG + "North,A,2025-01-01,#REF!\n", "its formula gives #REF!"),
        (LONG + 'North,A,2025-01-01,"1,200"\n', "--decimal"),
        (LONG + "North,A,2025-01-01,-5\n", "cannot be met at line 2 (North / A, Jan 2025: -5)"),
        (LONG + "North,A,2025-01-01,9 to 5\n", "cannot be met at line 2"),
        (LONG + "North,A,2025-01-15,5\n", "'2025-01-15' is not the date of a month"),
        (LONG + "North,A,2025-W03,5\n", "is a week, but the sales are by month"),
        (LONG + "North,A,FY25,5\n", "'FY25' is not on the calendar"),
        (LONG + "North,A,2025-01-01,5\nNorth,A,2025-13-01,5\n", "line 3: its period '2025-13-01'"),
        (LONG + "North,A,2025-01-01,5\nTotal,,,5000\n", "line 3: a figure has no period"),
        (LONG + "Nrth,,2025-01-01,5\n", "no series 'Nrth'. Did you mean 'North'?"),
        (LONG + ",D,2025-01-01,5\n", "no series 'D'"),
        (LONG + "North,D,2025-01-01,+5%\n", "changes nothing where the forecast is zero"),
        (
            LONG + "North,A,2025-01,5\nNorth,A,2025-01-01,6\n",
            "line 2 (North / A, Jan 2025: 5); line 3",
        ),
        (LONG + ",,2024,100\n", "in the history already"),
        ("region,shop,ds,grain,plan\n,,2025-01-01,annual,5\n", "the grain 'annual' is unknown"),
        ("region,store,ds,plan\nNorth,A,2025-01-01,5\n", "its column 'store' seems to hold"),
        ("region,shop,ds,budget\nNorth,A,2025-01-01,5\n", "neither a column 'plan', nor periods"),
        ("region,shop,Jan 2025,Feb 2025,Total\nNorth,A,5,,99\n", "head the column with its year"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_plan_that_cannot_be_met_is_refused_with_its_cell(firm, plan, message):
    status, out, err = firm(plan=plan)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_conflict_names_its_own_cells_alone(firm):
    plan = LONG + "South,C,2025-01,400\nNorth,,2025-01,900\nNorth,A,2025-01,1000\n"
    err = firm(plan=plan)[2]
    assert "line 3 (North, Jan 2025: 900); line 4 (North / A, Jan 2025: 1000)" in err
    assert "South" not in err


def test_a_column_that_is_no_period_is_named(planned):
    said = planned("region,shop,Jan 2025,Fbe 2025\nNorth,A,900,800\n")[2]
    assert "the figures under 'Fbe 2025' are not used" in said[1]


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--grains", "quarter,year", "--coverage", "80"]])
def test_a_wide_forecast_handed_back_changes_nothing(firm, more):
    wide = firm("--layout", "wide", *more)[1]
    status, out, err = firm(*more, plan=wide)
    assert status == 0, err
    assert_close(long_result(out)["forecast"], long_result(firm(*more)[1])["forecast"])
    assert "The plan changes nothing." in err


def test_a_blank_plan_changes_nothing_and_says_so(planned):
    after, before, said = planned(LONG + "North,A,2025-01-01,\n")
    assert after.equals(before)
    assert "the plan is blank" in said[0]


def test_intervals_follow_the_plan(firm):
    table = long_result(firm("--coverage", "80", plan=LONG + ",,2025,+40%\n")[1])
    assert table["forecast"].between(table["forecast-lo-80"], table["forecast-hi-80"]).all()


@pytest.mark.slow
def test_spreading_by_errors_moves_the_neighbours(planned, firm):
    plan = LONG + "North,A,2025-01-01,1400\n"
    after, before, _ = planned(plan, "--spread", "errors")
    assert_close(before, planned(plan)[1])
    assert_close(after.loc[JANUARY, "North/A"], 1400)
    assert abs(after.loc[JANUARY, "South"] - before.loc[JANUARY, "South"]) > 0.1
    assert "none of line 2" in firm("--spread", "errors", plan=LONG + ",,2025,18000\n")[2]


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_months_budget_for_days(cli, tmp_path, zone):
    table = sales()
    table.assign(day=table["day"].dt.tz_localize(zone)).to_parquet("days.parquet")
    (tmp_path / "plan").write_text("k,2024-03-12,2024-W12,Apr 2024\nA,30,,900\nB,,70,\n")
    _, out, err = cli("forecast", "days.parquet", *K, "--horizon", "51", "--plan", "plan")
    assert out, err
    result = read(out).assign(day=lambda rows: rows["day"].str[:10])
    after = result.dropna().pivot(index="day", columns="k", values="forecast")
    assert after.loc["2024-03-12", "A"] == 30, err
    assert_close(after.loc["2024-04-01":, "A"].sum(), 900)
    assert_close(after.loc["2024-03-18":"2024-03-24", "B"].sum(), 70)


def test_a_plan_for_period_numbers(cli, tmp_path):
    table = pd.DataFrame({"k": ["A", "B"] * 10, "t": np.arange(20) // 2, "y": [30, 10] * 10})
    (tmp_path / "plan").write_text("k,9,10,11\nTotal,1,80,\n")
    more = ["--horizon", "2", "--plan", "plan"]
    out = cli("forecast", "in", *K, *more, file=table.to_csv(index=False))[1]
    assert_close(read(out)["forecast"], [80, 40, 60, 30, 20, 10])


@pytest.mark.slow
@pytest.mark.parametrize("date", ["01/02/2025", "2/1/2025", "28.02.2025"])
def test_the_months_settle_the_order_of_day_and_month(planned, date):
    assert planned(LONG + f"North,A,{date},900\n")[0].loc["2025-02-01", "North/A"] == 900


def test_a_row_of_sums_that_starves_the_blank_cells_is_pointed_out(planned):
    after, _, said = planned("region,shop,Jan 2025,Feb 2025\nNorth,A,900,\nTotal,,900,0\n")
    assert after.loc[JANUARY, "South"] == 0
    assert said[0].count("to 0 (-100.0%)") == 3


def test_a_key_that_the_plan_lacks_is_said_to_be_summed_over(planned):
    assert (
        "no column 'shop', so its figures are totals"
        in planned("region,2025.0\nNorth,12e3\n")[2][0]
    )


def test_the_hour_that_the_clock_repeats(cli, tmp_path):
    hours = pd.date_range(end="2024-10-27 01:00", periods=48, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"k": "A", "ds": hours, "y": 10.0}).to_parquet("hours.parquet")
    (tmp_path / "plan").write_text("k,ds,plan\nA,2024-10-27T02:00+01:00,20\n")
    out = cli("forecast", "hours.parquet", *K, "--horizon", "3", "--plan", "plan")[1]
    assert_close(read(out).dropna()["forecast"], [10, 20, 10])


@pytest.mark.parametrize(
    ("plan", "note"),
    [
        ("region,shop,Oct 2024,Nov 2024\nNorth,A,700,-\n", "'-' in"),
        ("region,shop,ds,plan,period\nNorth,,2024-10-01,900,quarter\n", "'period' is not used"),
        (
            "region,shop,ds,plan,max\nNorth,,2024-10-01,900,\nSouth,,2024-10-01,,20\n",
            "'max' is not",
        ),
        ("region,shop,2024\nTotal,Total,+10%\n", "After the sales so far"),
    ],
)
def test_what_may_not_have_been_meant_gets_a_note(planned, plan, note):
    assert any(note in line for line in planned(plan)[2])


def test_a_total_that_reopens_a_closed_shop_gets_a_note(planned):
    plan = "region,shop,Oct 2024\nNorth,A,400\nNorth,Total,600\n"
    after, _, lines = planned(plan, "--closed", "B", horizon=1)
    assert_close(after["North/B"], [200])
    assert any("North / B in Oct 2024, from 0 to 200" in line for line in lines)


def test_a_figure_with_no_keys_beside_a_labelled_total_is_refused(firm):
    status, _, err = firm(plan="region,shop,Oct 2024\nTotal,Total,\nNorth,A,\n,,250\n")
    assert status == 2 and "line 4 has a figure but no keys" in err


def test_a_series_that_takes_the_whole_difference_is_named(planned):
    plan = f"{LONG},,{JANUARY},+0%\nNorth,,{JANUARY},"
    after, before, _ = planned(f"{plan}+20%\n")
    loss = 0.2 * before.loc[JANUARY, "North"] / before.loc[JANUARY, "South"]
    assert_close(after.loc[JANUARY, "South"], (1 - loss) * before.loc[JANUARY, "South"])

    after, before, said = planned(f"{LONG},,{JANUARY},-10%\nNorth,,{JANUARY},+10%\n")
    loss = 1 - after.loc[JANUARY, "South"] / before.loc[JANUARY, "South"]
    move = f"from {before.loc[JANUARY, 'South/C']:.4g} to {after.loc[JANUARY, 'South/C']:.4g}"
    assert f"the largest moves are South / C in Jan 2025, {move} ({-loss:.1%})" in said[0]


@pytest.mark.parametrize("region", ["", "South"])
def test_a_new_item_says_that_its_outer_key_came_from_above(planned, region):
    after, _, said = planned(f"region,shop,{JANUARY}\nNorth,A,\nSouth,C,\n{region},New,50\n")
    assert_close(after.loc[JANUARY, "South/New"], 50)
    (note,) = (note for note in said if "planned as new" in note)
    assert ("Line 4 has no 'region', so 'South' is taken from above" in note) == (not region)


@pytest.mark.parametrize("name", ["shop=A", "North / A"])
def test_a_series_that_has_stopped_may_keep_its_minus_100_per_cent(planned, name):
    after, before, _ = planned(LONG + "North,A,2025-01-01,-100%\n", "--closed", name)
    assert not after["North/A"].any()
    assert_close(after, before)


@pytest.fixture
def three_keys(cli):
    """Plan 50 for a new item, in a row with some `outer` keys under one of North / A."""

    def call(structure, outer):
        monthly_sales().assign(item="Old").to_csv("sales.csv", index=False)
        plan = f"region,shop,item,{JANUARY}\nTotal,Total,Total,\nNorth,A,Old,\n{outer},New,50\n"
        more = ["--structure", structure, "--horizon", "4", "--plan", "in"]
        return cli("forecast", "sales.csv", *more, file=plan)

    return call


@pytest.mark.parametrize(
    ("outer", "taken"),
    [(",", "'region', 'shop', so 'North / A'"), ("North,", "'shop', so 'A'")],
)
def test_a_new_item_takes_every_blank_key_that_it_nests_in(three_keys, outer, taken):
    status, out, err = three_keys("region/shop/item", outer)
    assert status == 0, err
    after = by_series(long_result(out), keys=("region", "shop", "item"))
    assert_close(after.loc[JANUARY, "North/A/New"], 50)
    assert f"Line 4 has no {taken} is taken from above" in err


@pytest.mark.parametrize("outer", [",", "North,"])
def test_a_blank_key_that_crosses_a_new_item_is_a_total(three_keys, outer):
    status, _, err = three_keys("region/shop * item", outer)
    assert status == 2 and "A blank 'shop' means all of them" in err
