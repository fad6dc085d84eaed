"""The command on files as people save them, in every format and damaged."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from command_line import CLEAN, RECONCILED, SHOPS, ols, saved, table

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
    assert page.count("<script") == 2  # The page's own data and code.
    assert "shop=&lt;script&gt;" in page
    if name == "out.xlsx":
        cell = openpyxl.load_workbook(tmp_path / name).active["A5"]
        assert (cell.value, cell.data_type) == ("=1+1", "s")
    if name == "out.csv":
        assert "\n'=1+1," in (tmp_path / name).read_text()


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
