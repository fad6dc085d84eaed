"""Pivot tables, with their subtotals and blank repeats."""

import pytest
from oracle import assert_close
from sample_files import numbers

CITIES = ["--structure", "state/city", "--time", "month"]
K = ["--structure", "k"]
COMPACT = "Row Labels,2025-01\nNSW,100\nSydney,60\nOrange,40\nVIC,90\nGeelong,90\nGrand Total,200\n"


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("pivot_subtotals.csv", "'NSW Total', 'VIC Total' are totals"),
        ("pivot_blank_repeats.csv", "filled down"),
        ("merged_keys.xlsx", "filled down"),
    ],
)
def test_a_pivot_table_that_adds_up_comes_back_unchanged(on, name, note):
    status, out, err = on("run", name, *CITIES)
    assert status == 0
    assert_close(sorted(numbers(out, "forecast")), [30, 40, 60, 70, 100, 100, 200])
    assert note in err
    assert ("Grand Total" in out) == ("subtotals" in name)
    assert on("check", name, *CITIES)[:2] == (0, "Everything adds up: 3 sums checked.\n")


PIVOTS = {
    "totals beside the parent": (
        "a,b,ds,f\nX,p,1,1\nX,q,1,2\nX,Total,1,4\nY,r,1,3\nY,Y Total,1,3\nTotal,Total,1,6"
    ),
    "an outline": (
        "a,b,ds,f\nX,,,\n,p,1,1\n,q,1,2\nTotal X,,1,4\nY,,,\n,r,1,3\nTotal Y,,1,3\nGrand Total,,1,6"
    ),
    "in German": (
        "a,b,ds,f\nX,p,1,1\n,q,1,2\nX Ergebnis,,1,4\nY,r,1,3\nY Ergebnis,,1,3\nGesamtergebnis,,1,6"
    ),
    "a bare total under each block": (
        "a,b,ds,f\nX,p,1,1\n,q,1,2\n,Subtotal,1,4\nY,r,1,3\n,Subtotal,1,3\n,Grand Total,1,6"
    ),
    "the date in front": "ds,a,b,f\n1,X,p,1\n,,q,2\n,X Total,,4\n,Y,r,3\n,Y Total,,3\n1 Total,,,6",
}


@pytest.mark.parametrize("form", PIVOTS)
def test_other_pivot_tables(cli, form):
    status, out, _ = cli(
        "run", "in", "--structure", "a/b", "--method", "bottom-up", file=PIVOTS[form]
    )
    assert status == 0
    assert_close(numbers(out, "f"), [1, 2, 3, 3, 3, 6])


def test_blank_repeats_of_crossed_keys_and_beside_dates(cli):
    file = (
        "a,b,ds,f\nX,p,1,1\n,,2,1\n,q,1,2\n,,2,2\nY,p,1,3\n,,2,3\n,q,1,4\n,,2,4\nTotal,,1,0\n,,2,0"
    )
    out = cli("run", "in", "--structure", "a * b", "--method", "bottom-up", file=file)[1]
    assert_close(numbers(out, "f")[-2:], [10, 10])


def test_a_series_named_total_stays_one(cli):
    file = "k,ds,f\nShell,1,1\nTotal,1,2\n,1,3"
    status, out, err = cli("check", "in", *K, file=file)
    assert (status, out) == (0, "Everything adds up: 1 sum checked.\n")
    assert "'Total' count as series of their own" in err


def test_a_total_by_name_among_blank_ones_is_checked(on):
    status, out, _ = on("check", "total_word_with_blanks.csv", *CITIES)
    assert status == 1
    assert "is 260, but its parts sum to 200" in out


def test_subtotals_that_nothing_marks(cli):
    status, _, err = cli("run", "in", "--structure", "Row Labels", file=COMPACT)
    assert status == 2
    assert "Tabular Form" in err
    status, _, err = cli("run", "in", *K, file=COMPACT.replace("Row Labels", "k"))
    assert "1.9 times their total" in err
    one_level = "Row Labels,2025-01\nA,4\nB,5\nGrand Total,9\n"
    assert cli("check", "in", "--structure", "Row Labels", file=one_level)[0] == 0


def test_a_subtotal_called_sum(cli):
    text = "state,city,2025-01\nN,a,1\nN,b,2\nN Sum,,3\nS,Dim Sum,4\nS Sum,,4\nSum,,7\n"
    assert "3 sums" in cli("check", "in", "--structure", "state/city", file=text)[1]


def test_subtotals_stay_so_beside_a_marker(cli):
    text = "state,city,2025-01\nNSW,Total,1\nNSW,b,2\nNSW Total,,3\nAUS,,3\n"
    out = cli("check", "in", "--structure", "state/city", "--marker", "AUS", file=text)[1]
    assert out == "Everything adds up: 2 sums checked.\n"


def test_subtotals_that_are_far_off_are_reconciled(cli):
    file = "a,b,2025-01\nX,p,1\n,q,2\nX Total,,30\nY,r,3\nY Total,,0\nTotal,,60\n"
    out = cli("run", "in", "--structure", "a/b", "--method", "bottom-up", file=file)[1]
    assert_close(numbers(out, "2025-01"), [1, 2, 3, 3, 3, 6])


def test_a_brand_called_total_among_blank_totals_is_a_series(cli):
    file = "a,b,ds,f\nX,Total,1,10\nX,Shell,1,50\nX,BP,1,40\nY,BP,1,5\n,,1,90\n"
    _, out, err = cli("run", "in", "--structure", "a/b", "--method", "bottom-up", file=file)
    assert_close(numbers(out, "f"), [10, 50, 40, 5, 105])
    assert "count as series" in err


def test_a_lone_blank_above_its_subtotal_is_filled_down_where_keys_cross(cli):
    file = "region,channel,Jan 2025\nN,Web,1\n,Shop,3\nN Total,,4\nS,Web,2\nS Total,,2\nTotal,,6"
    out = cli("check", "in", "--structure", "region * channel", file=file)[1]
    assert out == "Everything adds up: 3 sums checked.\n"
