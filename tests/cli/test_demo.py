"""The demo and the manual's examples run as they are printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from oracle import assert_close

import reconcile as rc
from reconcile.datasets import make_retail

RETAIL = ["--structure", "region/store * product", "--time", "date", "--target", "sales"]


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
    assert "The forecasts are the weighted mean of shr" in err
    data, result = make_retail(), pd.read_csv(tmp_path / "out.csv")
    auto = rc.AutoReconciler(data.hierarchy, nonnegative=True, immutable="total").fit(
        data.residuals
    )
    assert_close(result["forecast"], auto.transform(data.base).to_numpy().ravel())
    assert result["forecast-lo-80"].between(0, result["forecast-hi-80"]).all()
    selling = result[result["forecast"] >= 1]  # Below that, most draws of a count may be zero.
    assert (selling["forecast-lo-80"] < selling["forecast-hi-80"]).all()
    assert not (result["forecast-hi-80"] % 1).any()
    page = (tmp_path / "report.html").read_text()
    assert re.findall('src="(.{5})', page) == ["data:"]
    assert cli("check", "out.csv", *RETAIL[:4])[0] == 0
    lines = cli("compare", "history.csv", *RETAIL, "--method", "shr", "--method", "top-down")[
        1
    ].splitlines()
    assert [line.split()[0] for line in lines[2:]] == ["shr", "top-down", "base"]


@pytest.mark.slow
def test_the_examples_in_the_docs_with_statsforecast(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = "".join(re.findall("```sh\n(.*?)```", page, re.DOTALL))
    out = subprocess.check_output(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, text=True
    )
    assert "It does not add up." in out
    assert "Everything adds up" in out
