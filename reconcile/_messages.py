"""The wording that errors and warnings share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

import numpy as np

from reconcile.exceptions import ConvergenceError, ReconcileWarning

_LISTED = 6
_PATIENT_SECONDS = 3
_INTERNAL = ("reconcile.", "sklearn.", "joblib.", "contextlib")
_is_silenced = ContextVar("is_silenced", default=False)
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning] = ReconcileWarning) -> None:
    """Warn at the first caller outside this library, however deep the call is."""
    if _is_silenced.get():
        return
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide our warnings in this thread, for trial fits whose quirks are not the user's."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def is_silenced() -> bool:
    """Tell whether a check that could only warn may be skipped."""
    return _is_silenced.get()


@contextmanager
def held_back() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather our warnings in this thread, as arguments for `warn`, and do not show them."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def once_each() -> AbstractContextManager[None]:
    """Show each distinct warning of some repeated work once, at its end."""
    return prefixed(None)


@contextmanager
def prefixed(place: str | None, *, warnings_too: bool = True) -> Iterator[None]:
    """Say where our errors and warnings arose."""
    held: list[tuple[str, type[Warning]]] = []
    try:
        with held_back() as held:
            yield
    except (ValueError, ConvergenceError) as error:
        error.args = error.args if place is None else (f"{place}: {error}",)
        raise
    finally:
        for message, category in dict.fromkeys(held):
            warn(f"{place}: {message}" if place and warnings_too else message, category)


def with_progress(items: Iterable[Any], total: int, what: str) -> Iterable[Any]:
    """Show a progress bar in a terminal or notebook, once the work has taken a few seconds."""
    from tqdm import tqdm

    is_watched = (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if total < 2 or not is_watched:
        return items
    return tqdm(items, what, total, leave=False, delay=_PATIENT_SECONDS)


def listed(items: Iterable[Any], limit: int = _LISTED) -> str:
    """Quote the first few items, and count the rest."""
    items = list(items)
    shown = ", ".join(repr(str(item) if isinstance(item, str) else item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 or noun == "series" else "s")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return ' Did you mean ...?' if one of `choices` is close to `word`."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), list(by_lower_case)[:2000], n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    scalar = value is None or isinstance(value, str | Integral | np.generic)
    if not scalar or value not in choices:
        raise ValueError(f"{name} must be one of {listed(choices, 20)}; got {value!r}.")


def require_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, or raise unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)
