"""Runs a command, prints its notes or its error, and gives the exit status."""

import io
import os
import sys
from collections.abc import Sequence

import typer

from reconcile._messages import RecordedAssumption
from reconcile.cli._app import app
from reconcile.cli._notes import error_text, gathering_notes, note_texts
from reconcile.exceptions import ReconcileWarning

_ERROR_STATUS = 2
_INTERRUPTED_STATUS = 130  # As shells report Ctrl+C.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Labels may not fit its code page.
    try:
        with gathering_notes() as notes:
            status = app(
                list(arguments) or ["--help"], "reconcile", standalone_mode=False, obj=notes
            )
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED_STATUS
    except Exception as error:
        print(f"Error: {error_text(error)}", file=sys.stderr)
        return _ERROR_STATUS
    _print_notes(notes)
    return int(status or 0)


def _print_notes(notes: list[ReconcileWarning]) -> None:
    """Print all but the readings that were the only sensible ones. The report lists those too."""
    shown = [note for note in notes if not isinstance(note, RecordedAssumption)]
    for text in note_texts(shown):
        print(f"Note: {text}", file=sys.stderr)
