"""The calendar, which `_time` defines."""

from reconcile._time import WORD_GRAINS, Calendar, Period

__all__ = ["WORD_GRAINS", "Calendar", "Period"]
