"""Calendars whose days are local, across changes of the clock."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from calendar_tables import alone, days, rows
from oracle import assert_close

from reconcile.tables import aggregate

KINDS = [pd.DataFrame, pl.from_pandas]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stored_as", ["Australia/Melbourne", "UTC"])
def test_the_clock_changes(kind, stored_as):
    zone = {"tz": "Australia/Melbourne"}
    table = rows(
        ("day", days("2014-04-06", 2, **zone), [2526, 2425]),
        ("hour", days("2014-04-06", 49, "h", **zone), 100),
    )
    table["ds"] = table["ds"].dt.tz_convert(stored_as)
    assert_close(alone(kind(table)), [2525, 2424] + [101] * 49)
    if stored_as != "UTC":
        with pytest.raises(ValueError, match="clock changes on 2014-04-06"):
            alone(table.assign(k=[24] * 2 + [1] * 49), grain=None, order="k")
        hours = table[2:].rename(columns={"f": "y"})
        with pytest.raises(ValueError, match="clock changes"):
            aggregate(hours, structure=None, period=24)
        summed = aggregate(kind(hours), structure=None, grains=["hour", "day"])
        assert list(summed["y"][:3]) == [2500, 2400, 100]


@pytest.mark.parametrize(
    ("zone", "monday"), [("America/Santiago", "2024-08-26"), ("America/Havana", "2024-10-21")]
)
def test_days_whose_midnight_the_clock_skips_or_repeats(zone, monday):
    midnights = days(monday, 28).tz_localize(
        zone, ambiguous=np.ones(28, dtype=bool), nonexistent="shift_forward"
    )
    table = pd.DataFrame({"ds": midnights, "y": np.arange(28.0)})
    for dropped in (13, 5):  # The day of the change, and another.
        result = aggregate(table.drop(dropped), structure=None, grains=["day", "week"], fill=True)
        filled = table["y"].mask(table.index == dropped, 0.0)
        assert result["ds"].tolist() == [*midnights[::7], *midnights]
        assert_close(result["y"], [*filled.groupby(table.index // 7).sum(), *filled])


def test_local_days_stored_in_utc_sum_to_local_months():
    dates = days("2024-01-01", 121, tz="Europe/Berlin")
    table = pd.DataFrame({"ds": dates.tz_convert("UTC"), "y": dates.month})
    summed = aggregate(table, structure=None, grains=["day", "month"])
    assert summed.query("grain == 'month'")["y"].tolist() == [31, 58, 93, 120]
    assert_close(alone(summed[["ds", "grain"]].assign(f=summed["y"])), summed["y"])
