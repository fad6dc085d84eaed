"""Blank cells and memo rows in a planner's sheet give right numbers, or a note that names them."""

import pandas as pd
import pytest
from command_line import K, read

from reconcile.exceptions import AssumptionWarning
from reconcile.tables import aggregate

MONTHS = pd.period_range("2024-01", periods=6, freq="M").astype(str)
CITIES = [
    ("NSW", "Sydney", 60),
    ("NSW", "of which CBD", 30),
    ("NSW", "Newcastle", 40),
    ("VIC", "Melbourne", 70),
    ("VIC", "Geelong", 10),
]
PIVOT = [*CITIES, ("NSW Total", None, 100), ("VIC Total", None, 80), ("Grand Total", None, 180)]


def history(rows):
    cells = [(*keys, month, y * n) for *keys, y in rows for n, month in enumerate(MONTHS, 1)]
    return pd.DataFrame(cells, columns=["state", "city", "ds", "y"])


@pytest.mark.parametrize(
    ("subtotals", "markers"),
    [
        ([("NSW Total", None, 100), ("VIC Total", None, 80)], None),
        ([("NSW Total", None, 100)], None),
        ([("NSW Total", None, 100), ("VIC Total", None, 80)], ["NSW Total", "VIC Total"]),
        ([("NSW", "NSW Total", 100), ("VIC", "VIC Total", 80)], None),
        ([("NSW", "Total", 100), ("VIC", "Total", 80)], None),
    ],
)
def test_one_subtotal_that_is_off_stays_a_total_and_is_named(subtotals, markers):
    with pytest.warns(AssumptionWarning, match="NSW.* is 600, but its parts sum to 780") as caught:
        sums = aggregate(history([*CITIES, *subtotals]), structure="state/city", markers=markers)
    assert sums["y"].max() == 6 * 210
    assert [warning.message.gap for warning in caught] == [180]


@pytest.mark.parametrize(
    "markers", [[], ["Total"], ["Grand Total"], ["Grand Total", "NSW Total", "VIC Total"]]
)
def test_a_pivots_totals_stay_totals_under_any_marker(cli, markers):
    flags = [word for marker in markers for word in ("--marker", marker)]
    sales = history(PIVOT).to_csv(index=False)
    arguments = ["--structure", "state/city", "--horizon", "1", *flags]
    status, out, err = cli("forecast", "in", *arguments, file=sales)
    assert status == 0
    assert set(read(out)["state"].dropna()) - {""} == {"NSW", "VIC"}
    assert "NSW" in err.split("by as much as 180: ")[1].split(" is 600")[0]
    assert "'of which', is counted twice" in err


@pytest.mark.parametrize("method", [[], ["--method", "size"]])
def test_a_filled_blank_is_named_with_its_value(cli, method):
    status, out, err = cli("run", "in", *K, *method, file="k,ds,f\nA,1,100\nNew,1,\n,1,90")
    assert status == 0
    assert read(out)["f"].tolist() == pytest.approx([100, -10, 90])
    (note,) = [line for line in err.splitlines() if "Type 0 where there is none" in line]
    assert "New" in note
    assert "is now -10" in note


def test_the_overall_bias_covers_every_series_that_was_scored(cli, tmp_path):
    lines = [",,215", "X,,95", "X,a,90", "X,shut,5", "Y,,120", "Y,b,110", "Y,c,10"]
    saved = "s,l,forecast,ds\n" + "".join(f"{line},2025-02-01\n" for line in lines)
    actuals = "s,l,2025-01,2025-02\nX,a,130,140\nX,shut,5,\nY,b,100,100\nY,c,10,10\n"
    (tmp_path / "actuals").write_text(actuals)
    status, _, err = cli("score", "in", "--actuals", "actuals", "--structure", "s/l", file=saved)
    assert status == 0
    assert "In all, the forecast was 16.0% too low." in err  # 210 against 250; Y alone is high.
    assert "shut" in err.split("These figures leave out ")[1].split(" in 1 period")[0]
