"""Files with dates across the columns."""

import io

import openpyxl
import pytest
from oracle import assert_close
from sample_files import numbers, read

CITIES = ["--structure", "state/city", "--time", "month"]
K = ["--structure", "k"]


def test_months_across_the_columns_come_back_so(on):
    status, out, _ = on("run", "wide_months.csv", *CITIES)
    assert list(read(out)) == ["state", "city", "Jan-24", "Feb-24", "Mar-24"]
    assert_close(numbers(out, "Jan-24"), [62.5, 42.5, 105])
    assert_close(numbers(out, "Mar-24"), [64, 44, 108])
    assert (status, on("check", "wide_months.csv", *CITIES)[0]) == (0, 1)


def test_a_wide_file_with_a_quarter_and_a_total(cli):
    file = (
        "k,2024-01,2024-02,2024-03,2024 Q1,Total,unit\n"
        "A,1,2,3,9,6,kg\nB,1,1,1,3,3,kg\nTotal,2,3,4,9,8,kg\n\nSource,,,,,,"
    )
    assert "'Total' in line 4 is 8" in cli("check", "in", *K, file=file)[1]
    result = read(cli("run", "in", *K)[1]).set_index("k").drop(columns="unit").astype(float)
    assert_close(result.iloc[:, :3].sum(axis=1), result["2024 Q1"])
    assert_close(result["Total"], result["2024 Q1"])
    assert_close(result.loc["A"] + result.loc["B"], result.loc["Total"])
    assert 6 < result.loc["A", "Total"] < 9


def test_a_word_under_a_wide_table_is_a_note_or_is_named(cli):
    file = "k,2024-01,2024-02\nTotal,12,12\nA,4,4\nB,5,5\nUnaudited\n"
    assert "If line 5 is a note" in cli("run", "in", *K, file=file)[2]
    file = "k,2024-01,2024-02\nA,4,4\nB,5,5\nTotal,12,12\nUnaudited\n"
    _, out, err = cli("run", "in", *K, "--method", "ols", file=file)
    assert_close(numbers(out, "2024-01"), [5, 6, 11])
    assert "skipped 1 line" in err


@pytest.mark.parametrize(
    "header",
    [
        "k,Nov 2024,Dec 2024,2024 Total,Jan 2025,2025 Total,Grand Total",
        "Sales,2024,,2024 Total,2025,2025 Total,Grand Total\nk,Nov,Dec,,Jan,,",
        "k,2024,,,2025,,Grand Total\n,Nov,Dec,Total,Jan,Total,",
    ],
)
@pytest.mark.parametrize("as_workbook", [False, True])
def test_years_above_months_and_their_subtotals(cli, header, as_workbook):
    text = f"{header}\nA,4,8,12,1,1,13\nB,5,10,15,2,2,17\nTotal,13,22,35,3,3,38\n"
    if as_workbook:
        book = openpyxl.Workbook()
        for line in text.splitlines():
            book.active.append([int(one) if one.isdecimal() else one for one in line.split(",")])
        book.save(content := io.BytesIO())
    status, out, _ = cli("run", "in", *K, file=content.getvalue() if as_workbook else text)
    assert status == 0
    assert list(read(out))[:4] == ["k", "Nov 2024", "Dec 2024", "2024 Total"]
    assert_close(read(out).iloc[0, 1:].astype(float), [5, 9, 14, 1, 1, 15])


@pytest.mark.parametrize(
    ("years", "shown"),
    [("2024,,,2025", "FY2024"), ("FY24,,,FY25", "FY24"), ("2023-24,,,2024-25", "FY2023-24")],
)
def test_fiscal_years_above_months_are_not_taken_for_calendar_years(cli, years, shown):
    text = f",{years}\nk,Dec,Jan,Total,Dec\nA,4,8,12,1\nB,5,10,15,2\nTotal,13,22,35,3\n"
    status, out, err = cli("run", "in", *K, file=text)
    assert status == 0
    assert "kept as labels" in err
    assert list(read(out))[1:4] == [f"Dec {shown}", f"Jan {shown}", f"{shown} Total"]
    assert_close(read(out).iloc[0, 1:].astype(float), [5, 9, 14, 1])


@pytest.mark.parametrize("header", ["Jan FY24,Feb FY24,Q3 FY24", "Week 1,Week 2,Quarter 1"])
def test_labels_of_several_kinds_are_unchecked(cli, header):
    _, out, _ = cli("check", "in", *K, file=f"k,{header}\nA,4,8,20\nB,5,10,30\nTotal,9,18,50\n")
    assert "Not checked" in out


@pytest.mark.parametrize("flag", ["--override", "--lower", "--upper", "--order", "--end"])
def test_a_column_beside_several_periods_is_refused_for_what_it_is(cli, flag):
    file = "k,Jan 2025,Feb 2025,plan\nA,4,4,\nB,5,5,\nTotal,9,9,12\n"
    status, _, err = cli("run", "in", *K, flag, "plan", file=file)
    assert status == 2
    assert "'plan' has one cell for each line, but a line has 2 periods" in err


def test_an_override_beside_one_period_works(cli):
    file = "k,Jan 2025,override\nA,4,\nB,5,\nTotal,9,12\n"
    out = cli("run", "in", *K, "--override", "override", file=file)[1]
    assert_close(numbers(out, "Jan 2025"), [4 * 12 / 9, 5 * 12 / 9, 12])
    err = cli("run", "in", *K, "--override", "overide")[2]
    assert "Did you mean 'override'? The header seems to be 'k', 'Jan 2025', 'override'" in err


@pytest.mark.parametrize("units", [",kg,kg", ",$000,$000", "Unit,€,€", ",1000 m2,"])
def test_a_row_of_units_is_skipped(cli, units):
    file = f"k,Jan 2025,Feb 2025\n{units}\nA,4,8\nB,5,10\nGrand Total,9,18\n"
    status, out, err = cli("run", "in", *K, file=file)
    assert status == 0
    assert_close(numbers(out, "Feb 2025"), [8, 10, 18])
    assert "skipped 1 line of units, such as line 2" in err


@pytest.mark.parametrize("first", [",NA,NA", ",$1000,$1000", ",#REF!,#REF!", "C,tbd,tbd"])
def test_another_first_row_is_not_taken_for_units(cli, first):
    file = f"k,Jan 2025,Feb 2025\n{first}\nA,4,8\nB,5,10\n"
    assert "of units" not in cli("run", "in", *K, file=file)[2]
    assert cli("run", "in", *K)[0] == (0 if first in (",NA,NA", ",$1000,$1000") else 2)


def test_a_bad_cell_is_reported_under_its_period(cli):
    file = "k,Jan 2025,Feb 2025\nA,4,8\nB,5,1O\nTotal,9,18\n"
    assert "in, column 'Feb 2025', line 3: '1O' is not" in cli("run", "in", *K, file=file)[2]
