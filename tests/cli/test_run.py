"""`reconcile run` can do what the library can."""

import gzip

import numpy as np
import pytest
from command_line import CLEAN, OLS, K, ols, read, sales, saved
from oracle import assert_close

import reconcile as rc
from reconcile.tables import aggregate

SHOPS = "k,ds,f\nA,1,4\nB,1,5\n,1,12\n"


@pytest.mark.parametrize(
    ("file", "more", "message"),
    [
        ("", [], "empty"),
        ("shop,day,forecast\n", [], "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), [], "no text table"),
        (CLEAN.replace("Café", "Москва").encode("cp1251"), [], "--encoding"),
        (gzip.compress(CLEAN.encode())[:-9], [], "damaged"),
        (saved("excel")[:-99], [], "damaged"),
        (CLEAN.replace("shop", "shops"), [], "Did you mean 'shops'"),
        (CLEAN.replace("500", "5OO"), [], "line 4: '5OO' is not a finite number"),
        (CLEAN.replace("500", "inf"), [], "line 4: 'inf'"),
        (CLEAN.replace("1200.5", "1,200.5"), [], "Line 2 has more fields"),
        (CLEAN.replace("NA,", '"NA,'), [], "quote that is never closed"),
        (CLEAN.replace("NA,2024-03-13", "NA,soon"), [], "line 4: 'soon' is not a date"),
        (CLEAN.replace("NA,2024-03-13", "NA,"), [], "line 4: there is no 'day'"),
        (CLEAN + "NA,2024-03-13,1\n", [], "repeats keys and dates: shop=NA at 2024-03-13"),
        (CLEAN, ["--fix", "total", "--fix", "shop"], "conflict"),
        (CLEAN, ["--method", "shrr"], "Did you mean 'shr'"),
        (CLEAN, ["--coverage", "0.9"], "Pass --history"),
        (CLEAN, ["--history", "gone.csv"], "gone.csv: No such file"),
        (CLEAN, ["--structure", "shop//"], "formula is wrong"),
        (CLEAN, ["--report", "in"], "already one of this command's files"),
        (CLEAN, ["--report", "no/such/report.html"], "folder does not exist"),
        (CLEAN, ["--nonsense"], "No such option"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "_",
)
def test_an_error_is_one_line_and_writes_nothing(cli, tmp_path, file, more, message):
    (tmp_path / "out.csv").write_text("old")
    status, out, err = ols(cli, file, "-o", "out.csv", *more)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out.csv"]


def test_keys_that_differ_only_in_case_are_two_series(cli):
    assert len(read(ols(cli, CLEAN + "na,2024-03-13,1\n")[1])) == 5


def with_models(table, seed):
    noise = np.random.default_rng(seed).normal(size=(2, len(table)))
    return table.assign(f=table["units"] + noise[0], g=table["units"] + 3 * noise[1])


@pytest.mark.filterwarnings("ignore:.*would be usual")  # The forecasts are arbitrary numbers.
def test_calendars_combinations_and_intervals(cli, tmp_path):
    whole = aggregate(sales(), structure="k", time="day", target="units", grains=["day", "week"])
    whole = with_models(whole, 0).assign(
        f_lower=lambda own: own["f"] - 1 - own["units"] / 20, f_upper=lambda own: own["f"] + 1
    )
    past, base = (
        whole[whole["day"] < "2024-03-04"],
        whole[whole["day"] >= "2024-03-04"].drop(columns="units"),
    )
    past.to_csv(tmp_path / "past.csv", index=False)
    more = [
        "--target",
        "units",
        "--grain",
        "grain",
        "--combine",
        "both",
        "--history",
        "past.csv",
        "--intervals",
        "f,f_lower,f_upper,80",
    ]
    status, out, err = cli(
        "run", "in", *K, *more, "--report", "report.html", file=base.to_csv(index=False)
    )
    assert status == 0
    assert "The time is taken from the column 'day'" in err
    settings = {
        "grain": "grain",
        "combine": "both",
        "intervals": {"f": ("f_lower", "f_upper", 0.8)},
    }
    expected = (
        rc.TableReconciler(
            rc.AutoReconciler(), structure="k", time="day", target="units", **settings
        )
        .fit(past)
        .transform(base)
    )
    assert_close(read(out)[["f", "g", "both"]], expected[["f", "g", "both"]])
    out = cli(
        "explain", "in", *K, *more, "--series", "A", "--at", "2024-03-04", "--at-grain", "week"
    )[1]
    assert out.startswith("both: k=A at 2024-03-04 (week) went from")


def test_a_calendar_of_ones_own(cli):
    file = (
        "k,ds,to,f\nA,2024-01-01,2024-01-07,4\n"
        "A,2024-01-08,2024-01-14,5\nA,2024-01-01,2024-01-14,12"
    )
    assert_close(read(cli("run", "in", *OLS, "--end", "to", file=file)[1])["f"], [5, 6, 11])


@pytest.mark.parametrize(("absent", "expected"), [("zero", [5, 5]), ("unknown", [4, 6])])
def test_absent_rows(cli, absent, expected):
    out = cli("run", "in", *OLS, "--absent", absent, file=SHOPS + "A,2,4\n,2,6")[1]
    assert_close(read(out)["f"][3:], expected)


@pytest.mark.parametrize(
    ("flag", "value", "expected"),
    [("--override", 7, [7, 5, 12]), ("--lower", 7, [7, 5, 12]), ("--upper", 3, [3, 7, 10])],
)
def test_columns_of_overrides_and_limits(cli, flag, value, expected):
    file = f"k,ds,f,hand\nA,1,4,{value}\nB,1,5,\n,1,12,"
    assert_close(read(cli("run", "in", *OLS, flag, "hand", file=file)[1])["f"], expected)


def test_a_report_does_not_replace_a_workbook(cli, tmp_path):
    file = "k,ds,f\nA,1,4\n,1,5\n"
    assert cli("run", "in", *K, "-o", "plan.xlsx", file=file)[0] == 0
    workbook = (tmp_path / "plan.xlsx").read_bytes()
    status, _, err = cli("run", "in", *K, "--report", "plan.xlsx")
    assert status == 2 and "would replace the workbook plan.xlsx" in err
    assert (tmp_path / "plan.xlsx").read_bytes() == workbook


def test_an_example_of_a_ratio_is_given_as_a_flag(cli):
    err = cli("run", "in", *K, "--ratio", "p=f/f", file="k,ds,f\nA,1,4\n,1,5\n")[2]
    assert "as in --ratio price=revenue/units" in err
