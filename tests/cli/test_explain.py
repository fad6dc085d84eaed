"""`reconcile explain` says why a forecast moved."""

import re

from command_line import OLS, K

SHOPS = "k,ds,f\nA,1,4\nB,1,5\n,1,12\n"


def test_explain(cli):
    status, out, _ = cli("explain", "in", *OLS, "--series", "k=B", "--fix", "total", file=SHOPS)
    assert status == 0
    assert out.split("\n")[0] == "f: k=B at 1 went from 5 to 6.5 (+1.5)."
    assert re.findall(r"\+([\d.]+)  (\w+)", out) == [("1", "total"), ("0.5", "limits")]
    assert "total at 1 went" in cli("explain", "in", *K)[1]
    assert "no series 'C'" in cli("explain", "in", *K, "--series", "C")[2]
    assert "no such row" in cli("explain", "in", *K, "--at", "2")[2]
