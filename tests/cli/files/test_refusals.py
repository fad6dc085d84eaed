"""Files that get an error, and the flags that the errors name."""

import pytest
from oracle import assert_close
from sample_files import numbers

K = ["--structure", "k"]


@pytest.mark.parametrize(
    ("name", "more", "message"),
    [
        (
            "xlsxwriter_formula.xlsx",
            [],
            "line 4: '=SUM(C2:C3)' is a formula that was never computed",
        ),
        ("year_first_short.csv", [], "--date-order ymd"),
        ("dot_thousands.tsv", [], "Pass --decimal ,"),
        ("days_in_month_orders.csv", ["--order", "o"], "--grain"),
    ],
)
def test_files_that_get_an_error(on, name, more, message):
    status, out, err = on("run", name, *K, *more)
    assert (status, out) == (2, "")
    assert message in err


def test_the_flags_that_those_errors_name_work(on):
    assert "2024-01-31" in on("run", "year_first_short.csv", *K, "--date-order", "ymd")[1]
    assert_close(
        numbers(on("run", "dot_thousands.tsv", *K, "--decimal", ",")[1], "f"), [1234, 950, 2184]
    )
