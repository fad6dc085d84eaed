"""The one calendar, and what the date and the grain of a planned figure name on it."""

import numpy as np
import pandas as pd
import pytest

from reconcile._reading.time import Calendar, Frequency, Grain, Moment, Period, place_moments
from reconcile.exceptions import AssumptionWarning


def calendar_of(first, freq, n_past, horizon, zone=None):
    first_date = pd.DatetimeIndex([first], tz=zone)
    frequency = Frequency.read(freq, first_date)
    return Calendar.after(frequency.dates_from(first_date[0], n_past), frequency, horizon)


def covered(calendar, date, grain):
    """Return the first and the last date of the periods that a planned figure covers."""
    longer, (place,) = place_moments([Moment(pd.Timestamp(date), grain)], calendar)
    start, stop = longer.run_of(place)
    return f"{longer.local[start]:%Y-%m-%d} to {longer.local[stop - 1]:%Y-%m-%d}"


@pytest.mark.parametrize(
    ("first", "freq", "zone", "label"),
    [
        ("2024-01-03", "D", None, "week"),
        ("2024-01-03", "D", "America/Santiago", "ME"),
        ("2024-01-03", "B", None, "month"),
        ("2024-01-31", "ME", None, "YS-APR"),
        ("2024-10-20 05:00", "h", "Europe/Berlin", "day"),
    ],
)
def test_a_period_has_the_same_parts_alone_as_among_those_of_its_grain(first, freq, zone, label):
    calendar = calendar_of(first, freq, 300, 10, zone)
    dates, ones = calendar.whole_periods(Grain.of(label))
    assert len(dates) > 5
    for date, parts in zip(dates, ones.toarray(), strict=True):
        period = Period.holding(date, label)
        assert calendar.has_start_of(period) and calendar.has_end_of(period)
        np.testing.assert_array_equal(calendar.positions_of(period), np.flatnonzero(parts))


@pytest.mark.parametrize(
    ("first", "freq", "date", "grain", "expected"),
    [
        ("2024-01-01", "MS", "2025-12-31", "year", "2025-01-01 to 2025-12-01"),
        ("2024-01-01", "MS", "2025-08-15", "YS-APR", "2025-04-01 to 2026-03-01"),
        ("2024-01-31", "ME", "2025-01-31", "quarter", "2025-01-31 to 2025-03-31"),
        ("2022-03-31", "QE", "2025-04-01", "quarter", "2025-06-30 to 2025-06-30"),
        ("2025-02-10", "B", "2025-03-03", "month", "2025-03-03 to 2025-03-31"),
        ("2024-12-01", "W", "2025-03-03", "week", "2025-03-09 to 2025-03-09"),
        ("2024-12-02", "W-MON", "2025-03-09", "W-SUN", "2025-03-03 to 2025-03-03"),
        ("2025-02-20 09:00", "D", "2025-03-05", None, "2025-03-05 to 2025-03-05"),
    ],
)
def test_what_a_date_and_a_grain_name(first, freq, date, grain, expected):
    assert covered(calendar_of(first, freq, 12, 6), date, grain) == expected


@pytest.mark.parametrize(
    ("date", "grain", "expected"),
    [
        ("2025-04-01", "year", "2025-04-01 to 2026-03-31"),
        ("2025-04-30", "quarter", "2025-02-01 to 2025-04-30"),
        ("2025-07-15", "year", "2025-01-01 to 2025-12-31"),
        ("2025-03-09", "week", "2025-03-09 to 2025-03-15"),
    ],
)
def test_a_date_at_neither_end_of_the_calendars_period_is_an_assumption(date, grain, expected):
    with pytest.warns(AssumptionWarning) as caught:
        assert covered(calendar_of("2025-01-01", "D", 40, 90), date, grain) == expected
    assert [(note.message.kind, note.message.subject) for note in caught] == [("plan_period", date)]


def test_a_repeated_hour_has_its_own_quarters():
    calendar = calendar_of("2024-10-27", "15min", 4, 20, "Europe/Berlin")
    moments = [Moment(calendar.dates[position], "hour") for position in (8, 12)]
    _, places = place_moments(moments, calendar)
    assert [calendar.run_of(place) for place in places] == [(8, 12), (12, 16)]


def test_an_eastern_midnight_in_utc_is_in_the_month_that_it_begins():
    calendar = calendar_of("2025-01-31 15:00", "D", 20, 60, "UTC")
    march = Period("month", pd.Timestamp("2025-03-01"))
    assert calendar.run_of(march) == (28, 59)
    assert calendar.dates[28] == pd.Timestamp("2025-03-01", tz="Asia/Tokyo")


def test_the_calendar_goes_on_only_for_a_budget_that_it_has_begun():
    calendar = calendar_of("2024-01-01", "MS", 12, 3)
    years = [Moment(pd.Timestamp(year, 1, 1), "year") for year in (2025, 2026)]
    november = Moment(pd.Timestamp("2025-11-30"), None)
    longer, places = place_moments([november, *years], calendar)
    assert len(longer.dates) == 24
    assert [longer.run_of(place) for place in places] == [(22, 23), (12, 24), (24, 25)]
