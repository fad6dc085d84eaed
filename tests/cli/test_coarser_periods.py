"""A year or a quarter among the months of a file of sales is left out, with a note."""

import pytest
from command_line import K, read
from oracle import assert_close
from planner import notes

SAVED = "k,ds,forecast\n" + "".join(
    f"{key},{month},{value}\n"
    for month in ("2024-11-01", "2024-12-01", "2025-01-01")
    for key, value in (("", 30), ("A", 20), ("B", 10))
)


def wide(figures):
    values = ",".join(map(str, figures.values()))
    return f"k,{','.join(figures)}\nA,{values}\nB,{values}\n"


def long(figures):
    rows = [f"{key},{period},{value}\n" for key in "AB" for period, value in figures.items()]
    return "k,ds,y\n" + "".join(rows)


@pytest.fixture
def score(cli, tmp_path):
    def call(actuals):
        (tmp_path / "actuals").write_text(actuals)
        status, out, err = cli("score", "in", "--actuals", "actuals", *K, file=SAVED)
        assert status == 0, err
        return read(out).set_index(["level", "metric"])["forecast"], err

    return call


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize(
    ("months", "coarser"),
    [
        (["2024-11-01", "2024-12-01"], "2025"),
        (["Nov 2024", "Dec 2024"], "2024"),
        (["2024-11", "2024-12"], "2025 Q1"),
    ],
)
def test_a_longer_period_is_not_scored(score, layout, months, coarser):
    scores, err = score(layout({**dict.fromkeys(months, 12), coarser: 500}))
    assert "Over 2 months, Nov 2024 to Dec 2024" in err
    assert_close(scores["total", "wape"], 6 / 24)
    assert any(f"for '{coarser}' are left out" in note for note in notes(err))


@pytest.mark.parametrize("layout", [wide, long])
def test_months_that_are_spelt_in_two_ways_are_all_kept(score, layout):
    _, err = score(layout({"2024-11-01": 12, "2024-12-01": 12, "Jan 2025": 12}))
    assert "Over 3 months" in err
    assert "left out" not in err


def test_a_month_among_days_is_not_forecast_from(cli):
    days = {f"2024-11-{day}": 12 for day in range(21, 31)}
    status, out, err = cli(
        "forecast", "in", *K, "--horizon", "1", file=wide(days | {"Dec 2024": 400})
    )
    assert status == 0, err
    assert set(read(out)["ds"].astype(str)) == {"2024-12-01"}
    assert_close(sorted(read(out)["forecast"]), [12, 12, 24])
    assert "the columns for 'Dec 2024' are left out" in notes(err)[0]


def test_a_column_of_grains_shows_the_longer_periods(score):
    periods = ["2024-11-01,month", "2024-12-01,month", "2025-01-01,year"]
    actuals = long(dict(zip(periods, [12, 12, 500], strict=True))).replace("ds,", "ds,grain,")
    scores, err = score(actuals)
    assert_close(scores["total", "wape"], 6 / 24)
    assert any("the rows for 'year' are left out" in note for note in notes(err))
