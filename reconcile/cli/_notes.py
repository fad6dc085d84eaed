"""Gathers a command's warnings, chooses which to print, and words them with its own flags."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from reconcile._messages import RecordedAssumption, Setting, held_back, listed, recording, spelt
from reconcile.exceptions import ConvergenceError, ReconcileWarning, UnreliableWarning

# A command uses the first of these flags that it has.
_FLAGS_OF_ARGUMENT: dict[str, tuple[str, ...]] = {
    "absent": ("--absent",),
    "by": ("--by",),
    "closed": ("--closed",),
    "combine": ("--combine",),
    "coverage": ("--coverage",),
    "dated_by": ("--dated-by",),
    "end": ("--end",),
    "fixed": ("--override",),
    "forecaster": ("--forecaster",),
    "freq": ("--freq",),
    "grain": ("--grain",),
    "grains": ("--grains",),
    "h": ("--horizon",),
    "immutable": ("--fix",),
    "intervals": ("--intervals",),
    "lower": ("--lower",),
    "markers": ("--marker",),
    "models": ("--model", "--target"),
    "nonnegative": ("--nonnegative",),
    "order": ("--order",),
    "quantiles": ("--quantile",),
    "ratios": ("--ratio",),
    "spread": ("--spread",),
    "structure": ("--structure",),
    "target": ("--target",),
    "time": ("--time",),
    "upper": ("--upper",),
}
# These settings have a switch of their own, which takes no value.
_SWITCH_OF_SETTING = {
    "closed=False": "--no-closed",
    "markers=[]": "--no-markers",
    "nonnegative=False": "--allow-negative",
    "nonnegative=True": "--nonnegative",
    "quantiles=None": "--model",
}

_FEW_NOTES = 3  # Routine notes are printed only while there are no more than this in all.
# For these kinds, the flag that changes the reading is not that of the warning's `override`.
_FLAG_OF_KIND = {
    "name_like_total": None,  # Its text says what to do.
    "never_sold": "--no-closed",
    "nonnegative": "--allow-negative",
    "totals": "--no-markers",
    "totals_skipped": None,
}
# With these the library means "pass other data in that column". Their flags only name a column.
_COLUMN_ARGUMENTS = ("time", "target")
# The message of any other error is not written for users, so its type is shown with it.
_EXPECTED_ERRORS = (ValueError, MemoryError, OSError, ImportError, ConvergenceError)


class Flags:
    """The flags of the command that is running, such as "--absent". `main` makes it."""

    def __init__(self, available: Iterable[str]) -> None:
        self._available = frozenset(available)

    def flag_for(self, argument: str | None) -> str | None:
        """Return the flag for an argument's name or for a flag, or None if the command has none."""
        if argument is None:
            return None
        for flag in _FLAGS_OF_ARGUMENT.get(argument, (argument,)):
            if flag in self._available:
                return flag
        return None

    def worded(self, message: BaseException) -> str:
        """Return an error or a warning with flags for its arguments, and no advice without one."""
        return spelt(message, self._spelling)

    def _spelling(self, setting: Setting) -> str | None:
        """Return a setting as it is typed, or None if the command has no flag for it."""
        name, value = setting
        if str(setting) in _SWITCH_OF_SETTING:
            return self.flag_for(_SWITCH_OF_SETTING[str(setting)])
        flag = self.flag_for(name)
        if flag is None or value is ...:
            return flag
        if isinstance(value, Mapping):  # Each item is one use of the flag.
            return " ".join(f"{flag} {key}={_typed(item)}" for key, item in value.items())
        return f"{flag} {_typed(value)}"


def _typed(value: object) -> str:
    """Spell a value as on the command line, where a ratio's two measures are "revenue/units"."""
    if isinstance(value, tuple):
        return "/".join(map(str, value))
    return str(value)


@dataclass
class Notes:
    """The `warnings` of a command so far, and the `flags` that it has. `main` makes it.

    With `is_verbose`, the terminal gets every note.
    """

    warnings: list[ReconcileWarning]
    flags: Flags
    is_verbose: bool = False

    def for_terminal(self) -> list[str]:
        """Return the lines to print: the notes that matter, and routine ones if there is room."""
        if self.is_verbose:
            return [f"Note: {text}" for text in note_texts(self.warnings, self.flags)]
        weighty = [note for note in self.warnings if not _is_routine(note)]
        routine = [note for note in self.warnings if _is_routine(note) and _is_about_a_file(note)]
        if any(note.kind == "totals_skipped" for note in self.warnings):  # It names them all again.
            routine = [note for note in routine if note.kind != "totals"]
        # The last steps of reading say most about the result, and a flag marks a real choice.
        routine.reverse()
        routine.sort(key=lambda note: note.override is None and note.kind != "history")
        room = max(_FEW_NOTES - len(note_texts(weighty, self.flags)), 0)
        kept = [*weighty, *routine[:room]]
        lines = [f"Note: {text}" for text in note_texts(kept, self.flags)]
        if routine[room:]:
            lines.append("--verbose has the rest of how the files were read.")
        return lines

    def for_report(self) -> list[str]:
        """Return a line for every note but the alias of the step, which is also said in words."""
        return note_texts([note for note in self.warnings if note.kind != "step"], self.flags)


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


def note_texts(notes: Iterable[ReconcileWarning], flags: Flags) -> list[str]:
    """Return a line for each distinct note. It names the flag that overrules it, if one does."""
    texts: dict[Hashable, str] = {}
    for note in notes:
        text = _note_text(note, flags)
        if note.kind == "labels":  # Each table says so again, with an example of its own.
            texts.setdefault((note.kind, note.subject), text)
        else:
            texts.setdefault(text, text)
    return list(texts.values())


def error_text(error: Exception, flags: Flags) -> str:
    """Return the one line that tells the user of an error."""
    if isinstance(error, _UsageError):
        return f"{_one_line(error.format_message())} See --help."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _EXPECTED_ERRORS):
        return _one_line(flags.worded(error))
    return _one_line(f"Unexpected {type(error).__name__}: {error}")


def _is_routine(note: ReconcileWarning) -> bool:
    """Tell a reading that is hardly ever wrong. So is that of totals which have no gap."""
    return isinstance(note, RecordedAssumption) or (note.kind == "totals_skipped" and not note.gap)


def _is_about_a_file(note: ReconcileWarning) -> bool:
    """Whoever passes a file has not seen it as a table. Other routine notes go in the report."""
    is_of_dates_or_totals = note.override in ("time", "markers")
    return is_of_dates_or_totals or note.kind in ("file_reading", "history")


def _note_text(note: ReconcileWarning, flags: Flags) -> str:
    text = _one_line(flags.worded(note))
    if note.kind == "borrowed_variance" and isinstance(note.subject, list):
        text = (
            "There is too little history to tell how far off the forecasts of "
            f"{listed(note.subject)} tend to be, so the errors of other series stand in."
        )
    flag = flags.flag_for(_overruled_by(note))
    if flag is None or flag in text:
        return text
    return f"{text} {flag} changes this."


def _overruled_by(note: ReconcileWarning) -> str | None:
    """Return the argument or the flag that changes what a note says, if there is one."""
    # An order of day and month that is only recorded is the one order that fits the dates.
    if note.kind == "date_order" and not isinstance(note, RecordedAssumption):
        return "--date-order"
    if note.override in _COLUMN_ARGUMENTS:
        return None
    return _FLAG_OF_KIND.get(note.kind, note.override)


def _one_line(message: object) -> str:
    """Join a message's lines, without the indented ones that point into a formula."""
    sentences = str(message).split("\n    ")[0]
    return " ".join(sentences.split())
