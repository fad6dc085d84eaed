"""The command's help, and what it proposes where an argument is missing."""

import re
import subprocess
import sys

import pytest
from command_line import K

from reconcile._messages import advice, setting
from reconcile.cli._method_names import COVARIANCE_NAMES, RECONCILER_NAMES
from reconcile.cli._notes import Flags
from reconcile.cli.commands._methods import METHODS
from reconcile.covariance import SHORT_NAMES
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


CROSSED = {
    "blank repeats": "{region},Online\n,Store\n{region} Total,",
    "totals beside the region": "{region},Online\n{region},Store\n{region},Total",
    "a bare subtotal": "{region},Online\n,Store\n,Subtotal",
}


@pytest.mark.parametrize("form", CROSSED)
@pytest.mark.parametrize("regions", [("North", "South"), ("North", "South", "West")])
@pytest.mark.parametrize(("header", "date"), [("Jan 2025", ""), ("ds,f", "2025-01-01,")])
def test_keys_that_cross_are_proposed_as_crossed(cli, form, regions, header, date):
    lines = [f"Region,Channel,{header}"]
    for region in regions:
        labels = CROSSED[form].format(region=region).splitlines()
        lines += [f"{label},{date}{value}" for label, value in zip(labels, (1, 2, 3), strict=True)]
    lines.append(f"Grand Total,,{date}{3 * len(regions)}")
    assert "--structure 'Region * Channel'" in cli("check", "in", file="\n".join(lines))[2]
    out = cli("check", "in", "--structure", "Region * Channel")[1]
    assert out == f"Everything adds up: {len(regions) + 1} sums checked.\n"


def test_a_town_in_two_states_still_nests(cli):
    towns = "N,a\nN,b\nN,Richmond\nN,Total\nV,c\nV,Richmond\nV,Total".splitlines()
    file = "state,town,Jan 2025\n" + "".join(f"{keys},1\n" for keys in towns)
    assert "--structure state/town" in cli("check", "in", file=file)[2]


def test_help_and_usage_errors_import_neither_pandas_nor_scikit_learn():
    commands = ["forecast", "run", "check", "explain", "compare", "demo"]
    helps = ["", "--help", *(f"{command} --help" for command in commands)]
    mistakes = [
        "nonsense",
        "run",
        "compare",
        "forecast in",
        "forecast in --horizon soon",
        "run in --nonsense",
        "compare in --method x",
        *(
            f"run in --{flag} x"
            for flag in ("decimal", "date-order", "dated-by", "absent", "method")
        ),
    ]
    script = (
        "import sys\n"
        "from reconcile.cli import main\n"
        f"assert all(main(line.split()) == 0 for line in {helps})\n"
        f"assert all(main(line.split()) == 2 for line in {mistakes})\n"
        "assert not {'pandas', 'sklearn', 'scipy'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_names_that_method_takes_are_the_librarys():
    assert set(RECONCILER_NAMES) == set(METHODS)
    assert set(COVARIANCE_NAMES) == set(SHORT_NAMES)


def test_an_example_of_several_targets_is_worded_with_flags():
    error = ValueError("Name them, as in " + setting("target", {"a_mean": "a", "b_mean": "b"}))
    expected = "Name them, as in --target a_mean=a --target b_mean=b"
    assert Flags(["--target"]).worded(error) == expected


def test_advice_that_needs_a_flag_which_the_command_lacks_is_left_out():
    error = ValueError("Add rows" + advice(", or pass ", setting("absent", "zero")) + ".")
    assert str(error) == "Add rows, or pass absent='zero'."
    assert Flags(["--absent"]).worded(error) == "Add rows, or pass --absent zero."
    assert Flags([]).worded(error) == "Add rows."


def test_a_series_that_is_named_like_an_argument_keeps_its_name():
    text = "The series order='12' has no rows. Nor has by= rail."
    assert Flags(["--order", "--by"]).worded(ValueError(text)) == text
