"""Runs a command, prints its notes or its error, and gives the exit status."""

import io
import os
import sys
from collections.abc import Sequence

import typer

from reconcile.cli._app import app
from reconcile.cli._notes import Flags, Notes, error_text, gathering_notes

_ERROR_STATUS = 2
_INTERRUPTED_STATUS = 130  # As shells report Ctrl+C.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    arguments = list(arguments) or ["--help"]
    flags = flags_of_command(arguments[0])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Labels may not fit its code page.
    try:
        with gathering_notes() as warnings:
            notes = Notes(warnings, flags)
            status = app(arguments, "reconcile", standalone_mode=False, obj=notes)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED_STATUS
    except Exception as error:
        print(f"Error: {error_text(error, flags)}", file=sys.stderr)
        return _ERROR_STATUS
    for line in notes.for_terminal():
        print(line, file=sys.stderr)
    return int(status or 0)


def flags_of_command(name: str) -> Flags:
    """Return the flags that a command has, or none if there is no such command."""
    command = typer.main.get_group(app).commands.get(name)
    flags = []
    if command is not None:
        for parameter in command.params:
            flags += [*parameter.opts, *parameter.secondary_opts]
    return Flags(flags)
