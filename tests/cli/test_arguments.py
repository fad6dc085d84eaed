"""The command's help, and what it proposes where an argument is missing."""

import re

from command_line import K

from reconcile.datasets import make_retail


def test_a_missing_structure_is_proposed(cli):
    file = make_retail().base_table.to_csv(index=False)
    status, _, err = cli("run", "in", file=file)
    assert status == 2
    assert "--structure 'region/store * product'" in err
    pivot = (
        "state,city,Jan-24,Feb-24\nNSW,Sydney,1,1\n,Newcastle,1,1\nNSW Total,,2,2\nVIC,Geelong,1,1"
    )
    assert "--structure state/city" in cli("check", "in", file=pivot)[2]


def test_a_doubtful_time_column_is_an_error(cli):
    file = "k,ordered,shipped,f\nA,2024-01-01,2024-01-03,4\n,2024-01-01,2024-01-03,4"
    assert "may be in 'ordered', 'shipped'" in cli("run", "in", *K, file=file)[2]


def test_help_is_grouped(cli):
    out = cli("run", "--help")[1]
    assert re.search(
        r"Overrides and limits:\n +--nonnegative.*--override.*\nOutput:", out, re.DOTALL
    )
