"""What typer lacks: options that commands share as dataclasses, and plain help under headings."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any, get_origin

from typer import Context, Option
from typer.core import TyperArgument, TyperCommand, TyperOption

# The headings of `--help`.
COLUMNS = "What the file holds"
CALENDAR = "Sums along time"
METHOD = "Method"
LIMITS = "Overrides and limits"
OUTPUT = "Output"
SPELLING = "How the file is spelt"
_ARGUMENTS = "Arguments"
_OTHER = "Other"
_HEADINGS = (_ARGUMENTS, COLUMNS, CALENDAR, METHOD, LIMITS, OUTPUT, SPELLING, _OTHER)

_Command = Callable[..., None]


def option(heading: str, help: str, *flags: str, value: str | None = None) -> object:
    """Declare an option. `value` stands for its value in the help, as FILE does."""
    return Option(*flags, help=help, rich_help_panel=heading, metavar=value)


def _be_verbose(ctx: Context, is_given: bool) -> None:
    ctx.obj.is_verbose = is_given


_VERBOSE = inspect.Parameter(
    "verbose",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[
        bool,
        Option("--verbose", "-v", help="Print every note, and the method.", callback=_be_verbose),
    ],
)


def with_shared_options(*left_out: str) -> Callable[[_Command], _Command]:
    """Show typer each dataclass argument of a command as its fields, which are options.

    The command is still called with the dataclasses. A field keeps its default if it is `left_out`,
    or if the command has an argument of that name. Every such command also gets `--verbose`.
    """

    def decorate(command: _Command) -> _Command:
        declared = inspect.signature(command).parameters
        fields_of: dict[str, list[str]] = {}
        flattened = []
        for name, parameter in declared.items():
            if is_dataclass(parameter.annotation):
                fields = _fields(parameter.annotation, without=(*left_out, *declared))
                fields_of[name] = [field.name for field in fields]
                flattened += fields
            else:
                flattened.append(parameter)

        flattened.append(_VERBOSE)

        @wraps(command)
        def call_with_dataclasses(**values: object) -> None:
            del values[_VERBOSE.name]
            shared = {}
            for name, field_names in fields_of.items():
                field_values = {field: values.pop(field) for field in field_names}
                shared[name] = declared[name].annotation(**field_values)
            command(**values, **shared)

        _set_signature(call_with_dataclasses, flattened)
        return call_with_dataclasses

    return decorate


def _fields(options: object, without: tuple[str, ...]) -> list[inspect.Parameter]:
    """Return those fields of a dataclass that are options, as parameters of its constructor."""
    assert callable(options)
    parameters = inspect.signature(options).parameters.values()
    return [
        parameter
        for parameter in parameters
        if parameter.name not in without and get_origin(parameter.annotation) is Annotated
    ]


def _set_signature(function: _Command, parameters: list[inspect.Parameter]) -> None:
    # As keywords, parameters with no default may follow those that have one.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    function.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}


class Grouped(TyperCommand):
    """A command whose help lists the options under their headings, in plain text."""

    # The classes of these arguments are click's or typer's, by typer's version.
    def format_options(self, ctx: Any, formatter: Any) -> None:
        entries: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for parameter in self.get_params(ctx):
            entry = parameter.get_help_record(ctx)
            if entry:
                entries[_heading_of(parameter)].append(entry)
        for heading in _HEADINGS:
            if entries[heading]:
                with formatter.section(heading):
                    formatter.write_dl(entries[heading])


def _heading_of(parameter: object) -> str:
    if isinstance(parameter, TyperArgument):
        return _ARGUMENTS
    if isinstance(parameter, TyperOption) and parameter.rich_help_panel:
        return parameter.rich_help_panel
    return _OTHER
