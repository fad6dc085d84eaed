"""Gathers the warnings of a command, and words them and its errors for the command line."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol, runtime_checkable

from reconcile._messages import held_back, recording
from reconcile.cli._flags import flag_of, with_flags
from reconcile.exceptions import ConvergenceError, ReconcileWarning, UnreliableWarning

# The message of any other error is not written for users, so its type is shown with it.
_EXPECTED_ERRORS = (ValueError, MemoryError, OSError, ImportError, ConvergenceError)


@runtime_checkable
class _UsageError(Protocol):
    """An error of the argument parser. Its class is click's or typer's, by typer's version."""

    def format_message(self) -> str: ...


@contextmanager
def gathering_notes() -> Iterator[list[ReconcileWarning]]:
    """Gather warnings in a list, in place of showing them. That includes recorded assumptions.

    Another library's warning becomes one of ours, of the kind "other_library".
    """
    with held_back(), recording() as notes, warnings.catch_warnings():

        def keep(warning: Warning | str, *_location: object, **_more: object) -> None:
            if isinstance(warning, ReconcileWarning):  # Ours come this way from other threads.
                notes.append(warning)
            else:
                notes.append(UnreliableWarning(str(warning), kind="other_library"))

        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = keep  # type: ignore[assignment]
        yield notes


def note_texts(notes: Iterable[ReconcileWarning]) -> list[str]:
    """Return a line for each distinct note. It names the flag that overrules it, if one does."""
    return list(dict.fromkeys(map(_note_text, notes)))


def _note_text(note: ReconcileWarning) -> str:
    text = _one_line(note)
    flag = flag_of(note.override)
    if flag is None or flag in text:
        return text
    return f"{text} {flag} changes this."


def error_text(error: Exception) -> str:
    """Return the one line that tells the user of an error."""
    if isinstance(error, _UsageError):
        return f"{_one_line(error.format_message())} See --help."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _EXPECTED_ERRORS):
        return _one_line(error)
    return _one_line(f"Unexpected {type(error).__name__}: {error}")


def _one_line(message: object) -> str:
    """Join a message's lines, without the indented ones that point into a formula."""
    sentences = str(message).split("\n    ")[0]
    return with_flags(" ".join(sentences.split()))
