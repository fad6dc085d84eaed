"""Slips in a plan that a planner could not see in the result. The sales end in Sep 2024."""

import pytest
from planner import STRUCTURE, by_series, long_result, monthly_sales, notes

pytestmark = pytest.mark.slow

WIDE = "region,shop,Jan 2025,Feb 2025,Mar 2025,2025\n"
REST = "Apr 2025 to Dec 2025"
SURPRISE = "would be usual"


@pytest.fixture
def statistical(firm):
    """The forecasts of 2025, as months by series."""
    return by_series(long_result(firm()[1]))[3:]


@pytest.mark.parametrize("keys", ["North,Total", "North,A"])
@pytest.mark.parametrize("horizon", [6, 15])
def test_a_year_that_only_adds_up_its_first_months(firm, statistical, keys, horizon):
    err = firm(plan=f"{WIDE}{keys},900,1000,1100,3000\n", horizon=horizon)[2]
    rest = statistical["North/A"][3:].sum()
    assert f"the largest moves are North / A in {REST}, from {rest:,.0f} to 0 (-100.0%)" in err
    assert ("--horizon 15 shows it all" in err) == (horizon == 6)


def test_the_summary_has_a_change_that_lies_after_the_horizon_alone(firm, statistical, tmp_path):
    first = statistical["total"][:3]
    plan = f"{WIDE}Total,Total,{','.join(map(str, first))},{first.sum()}\n"
    err = firm("--report", "page.html", plan=plan, horizon=6)[2]
    rest = statistical["total"][3:].sum()
    assert "changes nothing" not in err
    assert f"takes {REST} from {rest:,.0f} to 0" in err
    for text in (err, (tmp_path / "page.html").read_text()):
        assert f"9 months, {REST}, is 0, 100.0% below the statistical {rest:,.0f}" in text


@pytest.mark.parametrize("share", [0.3, 1.5])
def test_a_budget_says_what_it_leaves_after_the_horizon(firm, statistical, share):
    north = statistical["North"]
    (note, *_) = notes(firm(plan=f"{WIDE}North,Total,,,,{share * north.sum()}\n", horizon=6)[2])
    rest = north[3:].sum()
    assert f"takes {REST} from {rest:,.0f} to {share * rest:,.0f} ({share - 1:+.1%})" in note


def test_a_percentage_past_the_horizon_moves_each_month_by_that_much(firm):
    table = long_result(firm("--grains", "quarter", plan=f"{WIDE}North,A,,,,+10%\n", horizon=6)[1])
    months = table.query("shop == 'A' and grain == 'month' and ds >= '2025'")
    assert (months["forecast"] / months["statistical"]).tolist() == pytest.approx([1.1] * 3)


@pytest.mark.parametrize(
    ("typed", "is_far"),
    [("11420", True), ("1.142", True), ("0.05", True), (">=11420", True), ("2000", False)],
)
def test_a_figure_in_other_units_is_a_surprise(firm, typed, is_far):
    err = firm(plan=f"{WIDE}North,A,{typed},,,\n")[2]
    assert (f"Under line 2 (North / A, Jan 2025: {typed}), the forecast is" in err) == is_far
    assert (SURPRISE in err) == is_far


def test_each_of_several_measures_says_what_it_leaves(cli):
    table = monthly_sales().rename(columns={"y": "units"})
    table.assign(revenue=2 * table["units"]).to_csv("sales.csv", index=False)
    plan = "region,shop,ds,measure,plan\nNorth,,2025,units,9000\nSouth,C,2025,price,3\n"
    more = ["--horizon", "6", "--ratio", "price=revenue/units", "--plan", "in"]
    status, out, err = cli("forecast", "sales.csv", *STRUCTURE, *more, file=plan)
    assert status == 0, err
    units = by_series(long_result(out).query("measure == 'units'"))
    of_revenue, of_units = (note for note in notes(err) if "the largest moves" in note)
    assert f"to {9000 - units['North'][3:].sum():,.0f} (" in of_units.split(f"takes {REST}")[1]
    assert f"South / C in {REST}" in of_revenue and "(+50.0%)" in of_revenue


@pytest.mark.parametrize(("shop", "has_moved"), [("C", True), ("D", False)])
def test_a_name_that_the_sales_have_in_another_region(firm, shop, has_moved):
    err = firm(plan=f"{WIDE}North,{shop},400,,,\n")[2]
    assert "planned as new" in err
    assert ("The sales have 'C' under 'South', not 'North'" in err) == has_moved


@pytest.mark.parametrize(
    ("lines", "gap", "names_zero"),
    [
        ("North,Total,480,,,\nNorth,A,467,,,\nNorth,B,14,,,", 1, False),
        ("North,Total,48.2,,,\nNorth,A,46.7,,,\nNorth,B,1.4,,,", 0.1, False),
        ("North,Total,500,,,\nNorth,A,467,,,\nNorth,B,14,,,", 19, False),
        ("North,Total,900,,,\nNorth,A,1000,,,", 100, True),
        ("North,A,900,900,,1500", 300, True),
        ("North,Total,<=900,,,\nNorth,A,1000,,,", 100, True),
    ],
)
def test_a_conflict_gives_its_gap(firm, lines, gap, names_zero):
    status, _, err = firm(plan=f"{WIDE}{lines}\n")
    assert status == 2 and f"by {gap}." in err
    assert ("above zero" in err) == names_zero


def test_the_gap_of_a_begun_year_counts_its_actuals(firm):
    sold = monthly_sales().query("shop == 'A' and ds >= '2024-01-01'")["y"].sum()
    plan = f"region,shop,Oct 2024,Nov 2024,Dec 2024,2024\nNorth,A,700,700,700,{sold + 2150}\n"
    err = firm(plan=plan)[2]
    assert "by 50." in err and f"with {sold:,.2f} in the history already" in err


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


@pytest.mark.parametrize(("figure", "is_far"), [(500_000, True), (400, False), (1, False)])
def test_a_figure_on_a_zero_forecast_is_compared_with_the_usual_level(seasonal, figure, is_far):
    err = seasonal(f"North,B,{figure},,,")
    assert (SURPRISE in err) == is_far


def test_a_rest_that_falls_on_a_zero_forecast_is_named_first(seasonal):
    err = seasonal("North,Total,782,,,\nNorth,A,700,,,")
    assert "the largest moves are North / B in Oct 2025, from 0 to 82; North / A" in err


@pytest.mark.parametrize(
    ("region", "is_typo"),
    [("Nroth", True), ("Norh", True), ("Northam Bay", False), ("Fort", False)],
)
def test_only_a_likely_typo_gets_a_suggestion(firm, region, is_typo):
    err = firm(plan=f"{WIDE}{region},D,400,,,\n")[2]
    assert "planned as new" in err
    assert ("Did you mean" in err) == is_typo
