"""Slips in a plan that a planner could not see in the result. The sales end in Sep 2024."""

import pytest
from planner import STRUCTURE, by_series, long_result, monthly_sales, notes

pytestmark = pytest.mark.slow

WIDE = "region,shop,Jan 2025,Feb 2025,Mar 2025,2025\n"
REST = "9 months, Apr 2025 to Dec 2025"
CHECK = "Check it, and clear it if it only covers the periods up to Mar 2025."


@pytest.fixture
def statistical(firm):
    """The forecasts of 2025, as months by series."""
    return by_series(long_result(firm()[1]))[3:]


@pytest.mark.parametrize("keys", ["North,Total", "North,A"])
@pytest.mark.parametrize("horizon", [6, 15])
@pytest.mark.parametrize(("year", "left"), [(3000, "nothing"), (3001, "next to nothing")])
def test_a_year_that_only_adds_up_its_first_months(firm, keys, horizon, year, left):
    err = firm(plan=f"{WIDE}{keys},900,1000,1100,{year}\n", horizon=horizon)[2]
    n_cells = {"North,Total": 18, "North,A": 9}[keys]
    assert f"leave {left} for {n_cells} blank cells" in err
    assert (CHECK in err) == (horizon == 6)


def test_the_summary_has_a_change_that_lies_after_the_horizon_alone(firm, statistical, tmp_path):
    first = statistical["total"][:3]
    plan = f"{WIDE}Total,Total,{','.join(map(str, first))},{first.sum()}\n"
    err = firm("--report", "page.html", plan=plan, horizon=6)[2]
    rest = statistical["total"][3:].sum()
    assert "changes nothing" not in err
    assert f"leaves nothing for {REST}" in err
    for text in (err, (tmp_path / "page.html").read_text()):
        assert f"the total for {REST}, is 0, 100.0% below the statistical {rest:,.0f}" in text


@pytest.mark.parametrize(("share", "is_far"), [(0.3, True), (0.9, False), (1.5, True)])
def test_a_budget_says_what_it_leaves_after_the_horizon(firm, statistical, share, is_far):
    north = statistical["North"]
    (note, *_) = notes(firm(plan=f"{WIDE}North,Total,,,,{share * north.sum()}\n", horizon=6)[2])
    rest = north[3:].sum()
    assert f"leaves {share * rest:,.0f} for {REST}, {abs(share - 1):.1%}" in note
    assert f"the statistical {rest:,.0f}" in note
    assert (CHECK in note) == is_far


@pytest.mark.parametrize("typed", ["-40%", "-100%", "<=0", "<=99999"])
def test_a_rest_that_moves_as_typed_is_not_doubted(firm, typed):
    err = firm(plan=f"{WIDE}North,A,,,,{typed}\n", horizon=6)[2]
    assert REST in err and CHECK not in err and "blank cell" not in err


def test_each_of_several_measures_says_what_it_leaves(cli):
    table = monthly_sales().rename(columns={"y": "units"})
    table.assign(revenue=2 * table["units"]).to_csv("sales.csv", index=False)
    plan = "region,shop,ds,measure,plan\nNorth,,2025,units,3000\nSouth,C,2025,price,3\n"
    more = ["--horizon", "6", "--ratio", "price=revenue/units", "--plan", "in"]
    status, out, err = cli("forecast", "sales.csv", *STRUCTURE, *more, file=plan)
    assert status == 0, err
    units = by_series(long_result(out).query("measure == 'units'"))
    assert f"leaves {3000 - units['North'][3:].sum():,.0f} for {REST}" in err
    assert CHECK in err and "has a figure for all of 2025" in err


@pytest.mark.parametrize(("shop", "has_moved"), [("C", True), ("D", False)])
def test_a_name_that_the_sales_have_in_another_region(firm, shop, has_moved):
    err = firm(plan=f"{WIDE}North,{shop},400,,,\n")[2]
    assert "planned as new" in err
    assert ("The sales have 'C' under 'South', not 'North'" in err) == has_moved


@pytest.mark.parametrize(
    ("lines", "gap", "is_rounding", "names_zero"),
    [
        ("North,Total,480,,,\nNorth,A,467,,,\nNorth,B,14,,,", "miss that by 1.", True, False),
        ("North,Total,48.2,,,\nNorth,A,46.7,,,\nNorth,B,1.4,,,", "miss that by 0.1.", True, False),
        ("North,Total,48.6,,,\nNorth,A,46.7,,,\nNorth,B,1.4,,,", "miss that by 0.5.", False, False),
        ("North,Total,500,,,\nNorth,A,467,,,\nNorth,B,14,,,", "miss that by 19.", False, False),
        ("North,Total,900,,,\nNorth,A,1000,,,", "exceed their total by 100,", False, True),
        ("North,A,900,900,,1500", "exceed their total by 300,", False, True),
        ("North,Total,<=900,,,\nNorth,A,1000,,,", "sum of its parts, and", False, True),
    ],
)
def test_a_conflict_gives_its_gap_and_its_likely_cause(firm, lines, gap, is_rounding, names_zero):
    status, _, err = firm(plan=f"{WIDE}{lines}\n")
    assert status == 2 and gap in err
    assert ("probably rounding" in err) == is_rounding
    assert ("below zero" in err) == names_zero


def test_the_gap_of_a_begun_year_counts_its_actuals(firm):
    sold = monthly_sales().query("shop == 'A' and ds >= '2024-01-01'")["y"].sum()
    plan = f"region,shop,Oct 2024,Nov 2024,Dec 2024,2024\nNorth,A,700,700,700,{sold + 2150}\n"
    assert "miss that by 50." in firm(plan=plan)[2]


@pytest.mark.parametrize(("surplus", "typo"), [(1, 0), (-100, 0), (1, 500)])
@pytest.mark.parametrize("shops", [["A"], ["A", "B"]])
def test_a_month_that_missed_its_figure_is_named_as_the_cause(firm, shops, surplus, typo):
    sales = monthly_sales(34).query("ds >= '2024-01-01' and shop in @shops")
    october = sales[sales["ds"] == "2024-10-01"].set_index("shop")["y"]
    figures = october - surplus * (october.index == "A")
    budget = round(sales["y"].sum() - surplus + 1400 * len(shops) + typo, 2)
    plan = "region,shop,Oct 2024,Nov 2024,Dec 2024,2024\n"
    plan += "".join(f"North,{shop},{figures[shop]:.2f},700,700,\n" for shop in shops)
    plan += f"North,{'A' if shops == ['A'] else 'Total'},,,,{budget}\n"
    status, _, err = firm(plan=plan, n_months=34, horizon=2)
    assert status == 2 and "rounding" not in err
    assert ("has passed, and its actuals are" in err) == (not typo)
    assert (f"miss the budget by {abs(surplus)}. To keep the budget" in err) == (not typo)


@pytest.fixture
def seasonal(cli):
    """Plan for sales in which the shop B sells 50 a month, but only in December and January."""
    table = monthly_sales(45)
    is_b = table["shop"] == "B"
    table.loc[is_b, "y"] = 50.0 * table.loc[is_b, "ds"].dt.month.isin([12, 1])
    table.to_csv("sales.csv", index=False)
    more = ["--horizon", "3", "--forecaster", "seasonal_naive", "--plan", "in"]

    def call(lines):
        plan = f"region,shop,Oct 2025,Nov 2025,Dec 2025,2025 Q4\n{lines}\n"
        status, _, err = cli("forecast", "sales.csv", *STRUCTURE, *more, file=plan)
        assert status == 0, err
        return err

    return call


@pytest.mark.parametrize(("figure", "is_far"), [(20000, True), (400, False), (1, False)])
def test_a_figure_on_a_zero_forecast_is_compared_with_the_usual_level(seasonal, figure, is_far):
    err = seasonal(f"North,B,{figure},,,")
    assert ("forecast of 0, and from its usual level of 50." in err) == is_far
    assert ("Check its units" in err) == is_far
    assert "make up the totals" not in err


@pytest.mark.parametrize(("rest", "is_named"), [(82, True), (2, False)])
def test_a_rest_that_falls_on_a_zero_forecast_is_named(seasonal, rest, is_named):
    err = seasonal(f"North,Total,{700 + rest},,,\nNorth,A,700,,,")
    assert ("'North / B' has no figure and a forecast of 0 for Oct 2025" in err) == is_named
    assert (f"gets {rest} to make up the totals. Its usual level is 50." in err) == is_named


def test_a_series_that_follows_its_total_in_each_month_is_not_named(seasonal):
    assert "make up the totals" not in seasonal("Total,Total,800,1000,2600,4400")


@pytest.mark.parametrize(
    ("region", "is_typo"),
    [("Nroth", True), ("Norh", True), ("Northam Bay", False), ("Fort", False)],
)
def test_only_a_likely_typo_gets_a_suggestion(firm, region, is_typo):
    err = firm(plan=f"{WIDE}{region},D,400,,,\n")[2]
    assert "planned as new" in err
    assert ("Did you mean" in err) == is_typo
