"""The command line, on files as people save them."""

import gzip
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracle import assert_close

import reconcile as rc
from reconcile.datasets import make_retail

CLEAN = """shop,day,forecast
,2024-03-13,1200.5
007,2024-03-13,400.25
NA,2024-03-13,500
Café,2024-03-13,-99.75
"""
RECONCILED = """shop,day,forecast
,2024-03-13,1100.5
007,2024-03-13,500.25
NA,2024-03-13,600.0
Café,2024-03-13,0.25
"""
SHOPS = ["--structure", "shop", "--time", "day"]
RETAIL = ["--structure", "region/store * product", "--time", "date", "--target", "sales"]


def ols(cli, file, *more):
    return cli("run", "in", *SHOPS, "--method", "ols", *more, file=file)


def table(text=CLEAN):
    return pd.read_csv(
        io.StringIO(text), dtype={"shop": str}, keep_default_na=False, parse_dates=["day"]
    )


def saved(kind, **options):
    buffer = io.BytesIO()
    getattr(table(), f"to_{kind}")(buffer, index=False, **options)
    return buffer.getvalue()


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tsv": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "parquet": saved("parquet"),
    "xlsx": saved("excel"),
    "xlsx with room above": saved("excel", startrow=3, startcol=1),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "european thousands": EUROPEAN.replace("1200", "1.200"),
    "spaced thousands": EUROPEAN.replace("1200", "1\u00a0200"),
    "currency and brackets": CLEAN.replace("500", "$500").replace("-99.75", "(99.75)"),
    "true minus": CLEAN.replace("-99", "−99"),
    "title": 'Sales, by "shop\n\n' + CLEAN,
    "footer": CLEAN + "\nSource: finance\n",
    "units": CLEAN.replace("forecast\n", "forecast\nname,date,kg\n"),
    "grand total": CLEAN + "Total,,2001\n\n",
    "wide digits": CLEAN.replace("500", "５００"),
    "blank rows": CLEAN.replace("\nNA", "\n\n,,\n  \nNA"),
    "repeated header": CLEAN.replace("\nNA", "\nshop,day,forecast\nNA"),
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "header case": CLEAN.replace("shop,day", "SHOP,Day"),
    **{
        date: CLEAN.replace("2024-03-13", date)
        for date in (
            *("13/03/2024", "3/13/2024", "13.03.24", "2024/3/13", "20240313", "13-Mar-24"),
            *('"March 13, 2024"', "2024-03-13 00:00:00", "2024-03-13T00:00:00+01:00"),
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(cli, form):
    status, out, _ = ols(cli, FORMS[form])
    assert status == 0
    pd.testing.assert_frame_equal(table(out), table(RECONCILED))


@pytest.mark.parametrize(
    "month", ["2024-04", "Apr 2024", "Apr-24", "04/2024", "2024M04", "2024 Q2", "2024-W14"]
)
def test_longer_periods(cli, month):
    assert table(ols(cli, CLEAN.replace("2024-03-13", month))[1])["day"][0] == pd.Timestamp(
        "2024-04-01"
    )


@pytest.mark.parametrize(
    ("file", "flag", "expected"),
    [
        (CLEAN.replace("2024-03-13", "03/04/2024"), ["--date-order", "dmy"], "2024-04-03"),
        ("shop;day;forecast\n;1;1.200\nA;1;1.400\n", ["--decimal", ","], "1300.0"),
        ('shop,day,forecast\n,1,"1,200"\nA,1,"1,400"\n', ["--decimal", "."], "1300.0"),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(cli, file, flag, expected):
    status, out, err = ols(cli, file)
    assert (status, out) == (2, "")
    assert flag[0] in err
    assert expected in ols(cli, file, *flag)[1]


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


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.parquet", "out.xlsx"])
def test_output_reads_back_and_labels_stay_text(cli, tmp_path, name):
    file = CLEAN.replace("Café", "=1+1").replace("NA", "<script>$x^$")
    assert ols(cli, file, "-o", name, "--report", "report.html")[0] == 0
    assert set(table(cli("run", name, *SHOPS, "--no-escape")[1])["shop"]) == {
        "",
        "007",
        "=1+1",
        "<script>$x^$",
    }
    page = (tmp_path / "report.html").read_text()
    assert "<script>$x" not in page
    assert "shop=&lt;script&gt;" in page
    if name == "out.xlsx":
        cell = openpyxl.load_workbook(tmp_path / name).active["A5"]
        assert (cell.value, cell.data_type) == ("=1+1", "s")
    if name == "out.csv":
        assert "\n'=1+1," in (tmp_path / name).read_text()


def test_keys_that_differ_only_in_case_get_a_note(cli):
    assert "'NA', 'na' count as different keys" in ols(cli, CLEAN + "na,2024-03-13,1\n")[2]


def test_check(cli):
    status, out, _ = cli("check", "in", *SHOPS, file=CLEAN)
    assert status == 1
    assert "total at 2024-03-13 is 1200.5, but its parts sum to 800.5 (off by +400)" in out
    assert cli("check", "in", *SHOPS, file=RECONCILED)[:2] == (
        0,
        "Everything adds up: 1 sum checked.\n",
    )
    assert cli("check", "in", *SHOPS, file=CLEAN.replace("\n,", "\nChain,"))[0] == 2


def test_the_demo_and_its_files(cli, tmp_path):
    status, out, _ = cli("demo", "--write", ".")
    assert status == 0
    assert float(re.search(r"all series: ([\d.]+)", out)[1]) < 1
    more = [
        "--history",
        "history.csv",
        *RETAIL,
        "--nonnegative",
        "--fix",
        "total",
        "--coverage",
        "80",
    ]
    status, _, err = cli("run", "forecasts.csv", *more, "-o", "out.csv", "--report", "report.html")
    assert status == 0
    assert "The forecasts are those of shr" in err
    data, result = make_retail(), pd.read_csv(tmp_path / "out.csv")
    auto = rc.AutoReconciler(data.hierarchy, nonnegative=True, immutable="total").fit(
        data.residuals
    )
    assert_close(result["forecast"], auto.transform(data.base).to_numpy().ravel())
    assert result["forecast-lo-80"].between(0, result["forecast-hi-80"]).all()
    assert not (result["forecast-hi-80"] % 1).any()
    page = (tmp_path / "report.html").read_text()
    assert re.findall('src="(.{5})', page) == ["data:"]
    assert cli("check", "out.csv", *RETAIL[:4])[0] == 0
    lines = cli("compare", "history.csv", *RETAIL, "--method", "shr", "--method", "top-down")[
        1
    ].splitlines()
    assert [line.split()[0] for line in lines[2:]] == ["shr", "top-down", "base"]


def test_damaged_files_give_a_result_or_a_clear_error(cli):
    rng = np.random.default_rng(0)
    for _ in range(150):
        content = FORMS[
            rng.choice([form for form in FORMS if "xlsx" not in form])
        ]  # These hold the time.
        content = bytearray(content if isinstance(content, bytes) else content.encode())
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            content[at : at + rng.integers(3)] = rng.choice(
                list(b',;"\n\0 .-e9\xff'), rng.integers(3)
            ).tolist()
        status, _, err = ols(cli, bytes(content))
        assert status == 0 or (status == 2 and err.count("\n") == 1 and "Unexpected" not in err), (
            content
        )


def test_the_examples_in_the_docs_with_statsforecast(tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = "".join(re.findall("```sh\n(.*?)```", page, re.DOTALL))
    out = subprocess.check_output(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, text=True
    )
    assert "It does not add up." in out
    assert "Everything adds up" in out
