"""`reconcile check` says whether a file adds up."""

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
