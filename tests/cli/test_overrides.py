"""`reconcile run --override` with no past errors, and `--method size`."""

import pytest
from command_line import K, read
from oracle import assert_close
from planner import notes

BUDGET = "k,ds,f,hand\nBig,1,10000,\nSmall,1,10,\n,1,10010,9009\n"
GAP = "k,ds,f\nBig,1,10000\nSmall,1,10\n,1,7007\n"
OVERRIDE = [*K, "--override", "hand"]


def test_a_budget_cut_is_shared_pro_rata(cli):
    assert_close(read(cli("run", "in", *OVERRIDE, file=BUDGET)[1])["f"], [9000, 9, 9009])
    assert_close(read(cli("run", "in", *K, "--upper", "hand")[1])["f"], [9000, 9, 9009])
    assert "-1  the plan" in cli("explain", "in", *OVERRIDE, "--series", "Small")[1]


@pytest.mark.parametrize("more", [["--method", "struc"], ["--spread", "errors"]])
def test_the_textbook_answer_can_be_asked_for(cli, more):
    _, out, err = cli("run", "in", *OVERRIDE, *more, file=BUDGET)
    assert_close(read(out)["f"], [9499.5, -490.5, 9009])
    assert "k=Small at 1, from 10 to -490.5" in err


def test_a_forecast_that_turns_negative_names_the_method_that_avoids_it(cli):
    assert "--method size" in notes(cli("run", "in", *K, file=GAP)[2])[-1]
    _, out, err = cli("run", "in", *K, "--method", "size")
    scale = 1 - 3003 / (10010 + 7007)
    assert_close(read(out)["f"], [10000 * scale, 10 * scale, 10010 * scale])
    assert notes(err) == []


def test_a_files_own_intervals_move_with_the_override(cli):
    file = (
        "k,ds,f,f-lo-80,f-hi-80,hand\nBig,1,100,90,110,\nSmall,1,10,8,12,\n,1,110,99,121,220\n"
        "Big,2,100,90,110,\nSmall,2,10,8,12,\n,2,110,99,121,\n"
    )
    _, out, err = cli("run", "in", *OVERRIDE, file=file)
    assert_close(read(out)["f-lo-80"], [180, 16, 198, 90, 8, 99])
    assert_close(read(out)["f-hi-80"], [220, 24, 242, 110, 12, 121])
    assert len(notes(err)) == 1


def test_either_layout_can_be_asked_for(cli):
    wide = cli("run", "in", *K, "--layout", "wide", file="k,ds,f\nA,2,1\n,2,1\nA,1,4\n,1,4\n")[1]
    assert wide == "k,1,2\nA,4.0,1.0\n,4.0,1.0\n"
    long = cli("run", "in", *K, "--layout", "long", file=wide)[1]
    assert long == "k,period,forecast\nA,1,4.0\nA,2,1.0\n,1,4.0\n,2,1.0\n"


def test_an_override_never_leaves_a_forecast_negative(cli):
    _, out, err = cli("run", "in", *OVERRIDE, file=BUDGET.replace("10010", "9000"))
    assert_close(read(out)["f"], [9000, 9, 9009])
    assert "pro rata instead" in err


def test_an_override_of_quantiles_is_shared_pro_rata(cli):
    table = "k,ds,P10,P90,hand\nBig,1,9000,11000,\nSmall,1,9,11,\n,1,9010,11010,9009\n"
    assert_close(read(cli("run", "in", *OVERRIDE, file=table)[1])["mean"], [9000, 9, 9009], 1e-4)
