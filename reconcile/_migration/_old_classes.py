"""Stand-ins for stored classes that are gone. Each only holds its attributes, until the object
that owns it is upgraded."""

from types import SimpleNamespace


class OldLayout(SimpleNamespace):
    """A table's columns, in formats 1 and 2. Format 1 had no calendars."""

    grain = None
    end = None


class OldClock(SimpleNamespace):
    """A group's finest period and dating, in format 2."""


class OldSales(SimpleNamespace):
    """A forecaster's history, in format 2."""
