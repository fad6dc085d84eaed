"""Dates, zones and period labels in files."""

import pandas as pd
import pytest
from oracle import assert_close
from sample_files import FILES, numbers, read

K = ["--structure", "k"]


def test_times_with_a_zone_come_back_as_they_were(on, tmp_path):
    out = on("run", "offset_6_hourly.csv", *K)[1]
    assert read(out)["ds"].equals(read((FILES / "offset_6_hourly.csv").read_text())["ds"])
    assert on("run", "hourly_berlin.parquet", *K, "-o", "out.parquet")[0] == 0
    given, result = map(
        pd.read_parquet, (FILES / "hourly_berlin.parquet", tmp_path / "out.parquet")
    )
    pd.testing.assert_series_equal(result["ds"], given["ds"])
    assert_close(result["f"][:3], [4.75, 5.75, 10.5])


def test_offsets_that_change_give_a_day_of_23_hours(cli):
    hours = pd.date_range("2024-03-31", periods=23, freq="h", tz="Europe/Berlin")
    rows = [f"A,{hour.isoformat()},hour,1" for hour in hours] + ["A,2024-03-31,day,23"]
    file = "\n".join(["k,ds,g,f", *rows])
    assert (
        cli("check", "in", *K, "--grain", "g", file=file)[1]
        == "Everything adds up: 1 sum checked.\n"
    )


@pytest.mark.parametrize("name", ["month_day.csv", "fiscal_years.csv"])
def test_periods_that_are_no_dates_are_labels(on, name):
    _, out, err = on("run", name, *K)
    assert read(out)["ds"].equals(read((FILES / name).read_text())["ds"])
    assert_close(numbers(out, "f"), [4.75, 5.75, 10.5] * 2)
    assert "kept as labels" in err


@pytest.mark.parametrize(
    "labels",
    [
        ["2023-24"],
        ["2010-11", "2011-12"],
        ["Q1 24"],
        ["2024 H1"],
        ["FY24 Q1"],
        ["P01"],
        ["Jan", "Feb"],
        ["Jan 15"],
        ["Week 3"],
        ["FY2023/24"],
    ],
)
def test_other_labels(cli, labels):
    file = "k,ds,f\n" + "".join(f"A,{one},4\n,{one},4\n" for one in labels)
    assert cli("run", "in", *K, file=file)[1] == file.replace(",4\n", ",4.0\n")


def test_a_fiscal_quarter_begins_in_its_own_month(on):
    assert set(read(on("run", "fiscal_period.parquet", *K)[1])["ds"]) == {"2023-07-01"}


def test_a_total_in_the_last_line_keeps_its_period_though_that_has_no_digit(cli):
    file = "k,ds,f\nA,Jan,4\nTotal,Jan,4\nA,Feb,5\nTotal,Feb,9\n"
    status, out, _ = cli("check", "in", *K, file=file)
    assert status == 1
    assert "total at Feb is 9" in out


def test_an_empty_last_day_is_named_with_its_line(cli):
    file = "k,ds,to,f\nA,2024-01-01,2024-01-07,4\nA,2024-01-08,,5\n"
    assert "line 3: there is no 'to'" in cli("run", "in", *K, "--end", "to", file=file)[2]
