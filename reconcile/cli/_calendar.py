"""The calendar, which `_time` defines."""

from reconcile._time import Calendar, Period

__all__ = ["Calendar", "Period"]
