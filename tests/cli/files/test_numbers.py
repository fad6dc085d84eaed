"""Currencies, dashes and missing values in files."""

import pytest
from oracle import assert_close
from sample_files import numbers

K = ["--structure", "k"]


@pytest.mark.parametrize("name", ["comma_style_zero.csv", "accounting_zero.csv"])
def test_the_accounting_dash_is_zero(on, name):
    _, out, err = on("run", name, *K)
    assert_close(numbers(out, "f"), [1251, 16.5, 1267.5])
    assert "accounting format's zero" in err


def test_a_missing_value_that_is_filled_is_reported(cli):
    assert "1 missing value filled in" in cli("run", "in", *K, file="k,ds,f\nA,1,4\nB,1,-\n,1,9")[2]


@pytest.mark.parametrize(
    "form", ["₹{}", "R$ {}", "{} kr", "CHF {}", "{} zł", "US${}", "Rs. {}", "{}円", "(₩ {})"]
)
def test_any_currency_is_read(cli, form):
    file = "k,ds,f\n" + "".join(
        f"{k},1,{form.format(x)}\n" for k, x in (("A", 4), ("B", 5), ("", 9))
    )
    assert_close(numbers(cli("run", "in", *K, file=file)[1], "f").abs(), [4, 5, 9])
