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


def test_the_date_is_read_as_the_files_are(cli):
    file = "k,ds,f\nA,{0},4\n,{0},5\nA,{1},4\n,{1},9\n"

    def explained(date, *dates):
        return "".join(cli("explain", "in", *OLS, "--at", date, file=file.format(*dates))[1:])

    assert "at 2024-04-03 went" in explained("03/04/2024", "03/04/2024", "13/04/2024")
    assert "at 2024-04-13 went" in explained("13/04/2024", "2024-04-03", "2024-04-13")
    assert "Pass --date-order" in explained("03/04/2024", "2024-04-03", "2024-03-04")
    assert "--at soon is no date" in explained("soon", "2024-04-03", "2024-03-04")
