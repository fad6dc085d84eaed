"""The way that a warning takes from where it arises to the user.

`warn` hands it to the current handler. The outermost handler shows it. The context managers here
each put another in front, which may keep it, reword it or drop it.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from copy import copy

from reconcile._messages._wording import add_context
from reconcile.exceptions import AssumptionWarning, ConvergenceError, ReconcileWarning

_Handler = Callable[[ReconcileWarning], None]
_NOT_THE_USERS_CODE = ("reconcile.", "sklearn.", "joblib.", "contextlib", "functools")


class RecordedAssumption(AssumptionWarning):
    """The only sensible reading of the data. It is listed in `assumptions_`, but never shown."""


def _show(warning: ReconcileWarning) -> None:
    """Warn at the first caller outside this library, however deep the call is."""
    if isinstance(warning, RecordedAssumption):
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS_CODE):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


_handler: ContextVar[_Handler] = ContextVar("handler", default=_show)
_is_silenced = ContextVar("is_silenced", default=False)


def warn(warning: ReconcileWarning) -> None:
    """Send a warning on its way to the user."""
    if not _is_silenced.get():
        _handler.get()(warning)


@contextmanager
def _handled_by(handler: _Handler) -> Iterator[None]:
    token = _handler.set(handler)
    try:
        yield
    finally:
        _handler.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide our warnings in this thread, for trial fits whose quirks are not the user's."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


@contextmanager
def held_back() -> Iterator[list[ReconcileWarning]]:
    """Gather our warnings in this thread, and do not pass them on. `warn` takes each again."""
    held: list[ReconcileWarning] = []
    with _handled_by(held.append):
        yield held


@contextmanager
def recording() -> Iterator[list[ReconcileWarning]]:
    """Gather our distinct warnings in this thread, and pass each on the first time it comes."""
    pass_on = _handler.get()
    recorded: list[ReconcileWarning] = []
    seen: set[tuple[type, str]] = set()

    def record(warning: ReconcileWarning) -> None:
        identity = (type(warning), str(warning))
        if identity not in seen:
            seen.add(identity)
            recorded.append(warning)
            pass_on(warning)

    with _handled_by(record):
        yield recorded


def once_each() -> AbstractContextManager[None]:
    """Show each distinct warning of some repeated work once, at its end."""
    return prefixed(None)


@contextmanager
def prefixed(place: str | None, *, warnings_too: bool = True, **facts: object) -> Iterator[None]:
    """Begin our errors, and by default our warnings, with the `place` where they arose.

    Each distinct warning is passed on once, at the end. Until then none can be raised as an error
    in the middle of a trial that would catch it. `facts` about the place become its attributes.
    """
    held: list[ReconcileWarning] = []
    try:
        with held_back() as held, recording():
            yield
    except (ValueError, ConvergenceError) as error:
        if place is not None:
            add_context(error, before=f"{place}: ")
        raise
    finally:
        for warning in held:
            if place is not None and warnings_too:
                warning = copy(warning)
                add_context(warning, before=f"{place}: ")
                vars(warning).update(facts)
            warn(warning)
