"""Which columns of a file are reconciled or checked, and which pass through."""

import openpyxl
import pandas as pd
import pytest
from oracle import assert_close
from sample_files import FILES, numbers, read

K = ["--structure", "k"]


def test_check_reads_every_column_or_says_that_it_did_not(on, cli):
    assert on("check", "rupee_column.csv", *K)[0] == 1
    assert "currencies '$', '€'" in cli("check", "in", *K, file="k,ds,f\nA,1,$4\nB,1,€5\n,1,$9")[2]
    for file, text in (
        ("k,ds,f,g\nA,1,4,4 kg\nB,1,5,5 kg\n,1,9,20 kg", "the column 'g'"),
        ("k,ds,f\nA,1,4\nB,1,5\n,1,9\nA,2,4\n,2,20", "1 sum could not be checked"),
        ("k,ds,f\nA,1,4\nB,1,5\n,1,9\nGrand Total,,20", "1 total with no date"),
    ):
        status, out, _ = cli("check", "in", *K, file=file)
        assert (status, "Everything" in out, text in out) == (0, False, True)
        assert cli("check", "in", *K, "--strict")[0] == 1


def test_columns_that_are_no_models(on, cli):
    history = str(FILES / "model_not_in_history_past.csv")
    _, out, err = on("run", "model_not_in_history.csv", *K, "--history", history)
    assert read(out)["g"].tolist() == ["4", "5", "20"]
    assert "no column 'g', so it is left as it is" in err
    assert read(on("run", "integer_cutoff.csv", *K)[1])["cutoff"].tolist() == ["10"] * 3
    _, out, err = cli("run", "in", *K, file="k,ds,f,price\nA,1,4,2\nB,1,5,3\n,1,12,2.5")
    assert read(out)["price"].tolist() == ["2", "3", "2.5"]
    assert "--model" in err


def cells(path, sheet=0):
    return list(openpyxl.load_workbook(path).worksheets[sheet].values)


def test_other_columns_pass_through(on, tmp_path):
    assert on("run", "other_columns_as_text.csv", *K, "--model", "f", "-o", "out.xlsx")[0] == 0
    assert [row[3:] for row in cells(tmp_path / "out.xlsx")[1:]] == [
        (3.5, 1000.5),
        (4.5, 2.5),
        (9.5, 3),
    ]
    assert read(on("run", "long_ids.parquet", *K)[1])["k"][0] == "1234567890123456789"
    assert ",'=1+1," in on("run", "arrow_string_formula.parquet", *K)[1]
    assert on("run", "zoned_extra_column.parquet", *K, "-o", "out.xlsx")[0] == 0
    assert cells(tmp_path / "out.xlsx")[1][2] == "2024-01-01 00:00:00+01:00"
    assert read(on("run", "list_column.parquet", *K)[1])["tags"][1] == '["b", "c"]'
    assert on("run", "list_column.parquet", *K, "-o", "out.parquet")[0] == 0
    assert list(map(list, pd.read_parquet(tmp_path / "out.parquet")["tags"])) == [
        ["a"],
        ["b", "c"],
        [],
    ]


def test_columns_that_are_left_unchecked_or_left_out(cli):
    text = "k,Jan 2025,Feb 2025,Qtr1 Total,\nA,4,8,20,x\nB,5,10,30,\nTotal,9,18,50,\n"
    _, out, err = cli("check", "in", *K, file=text)
    assert "Not checked: the column 'Qtr1 Total'" in out
    assert "column 5 has no header" in err


@pytest.mark.parametrize(
    "past", ["k,2024-12\nA,3\nB,4\nTotal,7\n", "k,ds,y\nA,2024-12,3\nB,2024-12,4\n,2024-12,7\n"]
)
def test_a_history_of_actuals_alone(cli, tmp_path, past):
    (tmp_path / "past").write_text(past)
    run = ["run", "in", *K, "--history", "past", "--report", "page.html"]
    status, out, err = cli(*run, file="k,2025-01\nA,4\nB,5\nTotal,13\n")
    assert status == 0
    assert "Without past forecasts" in err
    assert_close(numbers(out, "2025-01"), [5, 6, 11])
    assert "Pass past forecasts" in cli(*run, "--method", "shr")[2]
    assert "no column 'f'" in cli("compare", "past", *K, "--model", "f")[2]


GRAINS = """k,date,Grain,f
A,2024-01-01,month,1
A,2024-02-01,month,2
A,2024-03-01,month,3
A,2024-01-01,quarter,12
"""


@pytest.mark.parametrize("command", ["run", "check", "explain"])
def test_a_column_of_grains_is_found(cli, command):
    status, out, err = cli(command, "in", *K, file=GRAINS)
    assert status != 2
    assert (status, out) == cli(command, "in", *K, "--grain", "Grain")[:2]
    assert "the column 'Grain' gives each row's kind of period" in err


def test_a_column_of_grains_is_no_key(cli):
    assert cli("run", "in", file=GRAINS)[2].endswith("--structure k\n")


@pytest.mark.parametrize("cells", [("wheat", "rye"), ("month", "month")])
def test_another_column_called_grain_passes_through(cli, cells):
    file = "k,ds,grain,f\nA,1,{},4.0\n,1,{},4.0\n".format(*cells)
    _, out, err = cli("run", "in", *K, file=file)
    assert out == file
    assert "grain" not in err


def test_a_history_that_lacks_the_column_of_grains_is_named(cli, tmp_path):
    (tmp_path / "past").write_text("k,date,y\nA,2023-12-01,1\n")
    err = cli("run", "in", *K, "--history", "past", file=GRAINS)[2]
    assert "in the column 'Grain', but past has no such column" in err


def test_a_column_of_grains_that_the_history_lacks_is_left_alone_if_it_can_be(cli, tmp_path):
    (tmp_path / "past").write_text("k,date,y\nA,2023-12-01,1\n,2023-12-01,1\n")
    file = "k,date,grain,f\nA,2024-01-01,month,1\n,2024-01-01,month,3\n"
    file += "A,2024-04-01,quarter,5\n,2024-04-01,quarter,7\n"
    _, out, err = cli("run", "in", *K, "--history", "past", file=file)
    assert_close(numbers(out, "f"), [2, 2, 6, 6])
    assert "in: the column 'grain' is not used, since past lacks it" in err
