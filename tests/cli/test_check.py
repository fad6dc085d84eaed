"""`reconcile check` says whether a file adds up."""

import pytest
from command_line import CLEAN, RECONCILED, SHOPS


def test_check(cli):
    status, out, _ = cli("check", "in", *SHOPS, file=CLEAN)
    assert status == 1
    assert "total at 2024-03-13 is 1200.5, but its parts sum to 800.5 (off by +400)" in out
    assert cli("check", "in", *SHOPS, file=RECONCILED)[:2] == (
        0,
        "Everything adds up: 1 sum checked.\n",
    )
    assert cli("check", "in", *SHOPS, file=CLEAN.replace("\n,", "\nChain,"))[0] == 2


def test_a_total_that_is_far_off_is_a_gap_and_no_series(cli):
    file = "a,b,ds,f\nX,p,1,1\nX,q,1,2\nX,,1,3\nTotal,,1,300\n"
    status, out, _ = cli("check", "in", "--structure", "a/b", file=file)
    assert status == 1
    assert "total at 1 is 300, but its parts sum to 3" in out


def test_open_sums_along_time_are_unchecked(cli):
    file = "k,ds,g,f\n" + "".join(
        f"{key},2024-01-01,{grain},1\n" for key in ("A", "") for grain in ("month", "quarter")
    )
    arguments = ["check", "in", "--structure", "k", "--grain", "g"]
    status, out, _ = cli(*arguments, file=file)
    assert status == 0
    assert "Not checked: Some sums along time are left open" in out
    assert "(--dated-by)" in out
    assert cli(*arguments, "--strict")[0] == 1


@pytest.mark.parametrize(
    ("dates", "period"),
    [
        ("2019-10-01,2019-11-01,2019-12-01", "2019 Q4"),
        ("2019-10-31,2019-11-30,2019-12-31", "2019 Q4"),
        ("2019-01-01,2019-04-01,2019-07-01,2019-10-01", "2019"),
        ("2021-02-01,2021-02-08,2021-02-15,2021-02-22", "Feb 2021"),
        (",".join(f"2021-02-{day:02}" for day in range(1, 29)), "Feb 2021"),
    ],
)
def test_dates_across_add_up_to_a_longer_period(cli, dates, period):
    count = len(dates.split(","))
    lines = "".join(
        f"{key},{f'{size},' * count}{size * 100}\n" for key, size in [("A", 1), ("", 1)]
    )
    status, out, _ = cli("check", "in", "--structure", "k", file=f"k,{dates},{period}\n{lines}")
    assert status == 1
    assert f"is 100, but its parts sum to {count} " in out
    assert "Not checked" not in out


def test_a_quarter_beside_its_year_is_no_interval(cli):
    file = "k,Oct 2019,Nov 2019,Dec 2019,2019 Q4,2019\nA,1,1,1,3,9\nTotal,1,1,1,3,9\n"
    status, _, err = cli("check", "in", "--structure", "k", file=file)
    assert status == 0 and "intervals" not in err
