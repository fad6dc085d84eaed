"""`reconcile score` compares a saved forecast with the actuals that have come in."""

import numpy as np
import pandas as pd
import pytest
from command_line import K, read
from oracle import assert_close
from planner import STRUCTURE, monthly_sales, notes

SAVED = """k,ds,forecast,forecast-lo-80,forecast-hi-80,statistical
,2025-01-01,160,150,170,150
A,2025-01-01,110,105,115,100
B,2025-01-01,50,45,55,50
,2025-02-01,150,140,160,150
A,2025-02-01,100,90,110,100
B,2025-02-01,50,40,60,50
"""
MONTHS = pd.period_range("2024-01", "2025-01", freq="M").astype(str)
ACTUALS = f"k,{','.join(MONTHS)}\nA,{'90,' * 12}112\nB,{'45,' * 12}40\n"


@pytest.fixture
def score(cli, tmp_path):
    def call(*more, saved=SAVED, actuals=ACTUALS):
        (tmp_path / "actuals").write_text(actuals)
        return cli("score", "in", "--actuals", "actuals", *K, *more, file=saved)

    return call


def figures(out):
    return read(out).set_index(["level", "metric"])


def test_each_figure_is_plain_arithmetic(score):
    status, out, err = score()
    assert status == 0
    assert list(read(out)) == ["level", "metric", "forecast", "statistical", "last_year"]
    expected = {
        ("total", "wape"): [8 / 152, 2 / 152, 17 / 152],
        ("total", "bias"): [8 / 152, -2 / 152, -17 / 152],
        ("total", "coverage"): [1, np.nan, np.nan],
        ("k", "wape"): [12 / 152, 22 / 152, 27 / 152],
        ("k", "bias"): [8 / 152, -2 / 152, -17 / 152],
        ("k", "coverage"): [0.5, np.nan, np.nan],
    }
    assert figures(out).index.tolist() == list(expected)
    np.testing.assert_allclose(figures(out), list(expected.values()))
    assert "Over 1 month, Jan 2025, the error (WAPE) was 5.3% for the total and 7.9% by k" in err
    assert "The overrides helped" in err
    assert "the other way round for 'total'" in err
    assert "misses:\n  B, Jan 2025: 50 forecast, 40 actual (+10)\n  A, Jan 2025" in err


def test_overrides_that_hurt(score):
    assert "The overrides hurt" in score(actuals=ACTUALS.replace("112", "95"))[2]


def test_the_new_month_alone_is_enough_however_it_is_dated(score):
    _, out, _ = score(actuals="k,day,units\na,2025-01-31,112\nB,2025-01-31,40\n")
    assert_close(figures(out).loc[("k", "wape"), "forecast"], 12 / 152)
    assert figures(out)["last_year"].isna().all()


def test_a_series_that_only_one_file_has(score):
    actuals = ACTUALS.replace("\nB,", "\nC,")
    _, out, err = score(actuals=actuals)
    assert_close(figures(out)["forecast"].xs("wape", level=1), [8 / 152, 52 / 112])
    assert "has no 'B', which count as having sold nothing" in notes(err)[0]
    assert "has no 'C', whose sales count only in the totals" in notes(err)[1]
    out = score("--absent", "unknown", actuals=actuals)[1]
    assert figures(out)["forecast"].xs("wape", level=1).to_dict() == {"k": pytest.approx(2 / 112)}


def test_a_blank_actual_is_not_a_zero(score):
    _, out, err = score(actuals=ACTUALS.replace(",40", ","))
    assert figures(out)["forecast"].xs("wape", level=1).to_dict() == {"k": pytest.approx(2 / 112)}
    assert "leave out 'B' in 1 period" in err


def test_a_total_that_is_scored_on_fewer_periods_says_so(score):
    _, out, err = score(actuals="k,2024-12,2025-01,2025-02\nA,1,1,2\nB,2,3,\n")
    assert "the top level only 1 of those periods" in " ".join((out + err).split())


@pytest.mark.parametrize(("statistical", "total_error"), [(50, 2 / 152), (0, 62 / 252)])
def test_a_blank_in_the_first_month_is_a_zero_only_for_a_new_item(score, statistical, total_error):
    saved = SAVED.replace("45,55,50", f"45,55,{statistical}")
    _, out, err = score(saved=saved, actuals="k,2025-01,2025-02\nA,100,100\nB,,52\n")
    assert figures(out).loc[("total", "wape"), "forecast"] == pytest.approx(total_error)
    assert ("leave out 'B' in 1 period" in err) == bool(statistical)


def test_a_month_with_no_row_is_scored_only_if_it_is_said_to_be_zero(score):
    actuals = ACTUALS.replace("2025-01", "2025-02")
    _, out, err = score(actuals=actuals)
    assert figures(out).loc[("total", "wape"), "forecast"] == pytest.approx(2 / 152)
    assert "so nothing is scored there" in " ".join(err.split())
    _, out, _ = score("--absent", "zero", actuals=actuals)
    assert figures(out).loc[("total", "wape"), "forecast"] == pytest.approx(162 / 152)


def days(freq, periods):
    dates = pd.date_range("2025-01-01", periods=periods, freq=freq).strftime("%Y-%m-%d")
    return f"k,{','.join(dates)}\nA{',1' * periods}\nB{',2' * periods}\n"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"actuals": "k,2024-11,2024-12\nA,1,1\n"}, "There is nothing to score"),
        ({"actuals": "k,2024-12,2025-01,2025-02\nA,1,,\n"}, "There is nothing to score"),
        ({"actuals": "k,2024-12,2025-01\nX,1,1\n"}, "none of the series"),
        ({"actuals": days("D", 40)}, "in is by month, but actuals is by day"),
        ({"actuals": days("QS", 4)}, "in has shorter periods"),
        ({"saved": days("D", 40)}, "in has shorter periods"),
        ({"saved": SAVED + "A,2025-01-01,1,0,2,1\n"}, "repeats 'A' at 2025-01-01"),
    ],
)
def test_files_that_do_not_match_are_refused(score, files, message):
    status, _, err = score(**files)
    assert status == 2
    assert message in err


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [["-o", "saved.xlsx"], ["-o", "saved.parquet"], ["-o", "saved.tsv", "--layout", "wide"]],
)
@pytest.mark.parametrize("grains", [[], ["--grains", "quarter,year"]])
def test_every_form_of_a_saved_forecast_scores_alike(firm, cli, more, grains):
    monthly_sales(36).to_csv("later.csv", index=False)
    plan = "region,shop,ds,plan\nNorth,A,2024-11-01,900\n"
    tables = []
    for options in (["-o", "saved.csv"], more):
        firm("--coverage", "80", *grains, *options, plan=plan)
        status, out, err = cli("score", options[1], "--actuals", "later.csv", *STRUCTURE)
        assert status == 0, err
        tables.append(figures(out)[["forecast", "statistical", "last_year"]])
    np.testing.assert_allclose(*tables)


def test_the_report_and_the_terminal_say_the_same(score, tmp_path):
    hostile = "<img src=x>"
    files = {"saved": SAVED.replace("B,", f"{hostile},"), "actuals": ACTUALS.replace("B", hostile)}
    err = score("--report", "page.html", "-o", "scores.xlsx", **files)[2]
    page = (tmp_path / "page.html").read_text()
    assert err.splitlines()[0] in page
    assert hostile not in page
    assert "&lt;img src=x&gt;" in page
    assert pd.read_excel("scores.xlsx", sheet_name="largest misses", engine="openpyxl")[
        "miss"
    ].tolist() == [10, -2]


def test_headers_that_were_tidied_keep_their_roles(score):
    header, rows = SAVED.split("\n", 1)
    assert score(saved=f"{header.replace('-', ' ').title()}\n{rows}")[1] == score()[1]


def test_zeros_for_the_months_to_come_get_a_note(score):
    assert "would be usual" not in score()[2]
    actuals = f"k,{','.join(MONTHS)},2025-02\nA,{'90,' * 12}112,0\nB,{'45,' * 12}40,0\n"
    assert "total at 2025-02-01 is 0, where" in score(actuals=actuals)[2]


def test_last_year_is_compared_on_the_same_rows(score):
    err = score(actuals=ACTUALS.replace("\nB,", "\nC,"))[2]
    assert f"was {8 / 152:.1%} for the total and {52 / 112:.1%} by k." in err
    assert (
        f"Where last year can be compared, the error was {2 / 112:.1%} and {2 / 112:.1%}, and the "
        f"same period last year was off by {22 / 112:.1%} and {22 / 112:.1%}."
    ) in err


def test_a_new_item_is_taken_out_of_the_total_beside_last_year(score):
    saved = "k,ds,forecast\n,2025-01-01,190\nA,2025-01-01,110\nB,2025-01-01,50\nNew,2025-01-01,30\n"
    err = score(saved=saved)[2]
    assert f"was {38 / 152:.1%} for the total and {42 / 152:.1%} by k." in err
    assert (
        f"Where last year can be compared, the error was {8 / 152:.1%} and {12 / 152:.1%}, and the "
        f"same period last year was off by {17 / 152:.1%} and {27 / 152:.1%}."
    ) in err


def test_an_incomplete_last_period_is_pointed_out(score):
    partial = ACTUALS.replace("112", "36").replace(",40\n", ",18\n")
    assert "total at 2025-01-01 is 54, where 90 to 203" in notes(score(actuals=partial)[2])[0]


def test_a_second_target_is_refused(score):
    status, _, err = score("--target", "units", "--target", "revenue")
    assert status == 2
    assert "once for each measure" in err
