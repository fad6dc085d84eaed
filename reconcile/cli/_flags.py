"""The flag that stands for each of the library's arguments, for messages that name one."""

import re

_FLAG_OF_ARGUMENT = {
    "absent": "--absent",
    "by": "--by",
    "combine": "--combine",
    "coverage": "--coverage",
    "dated_by": "--dated-by",
    "end": "--end",
    "fixed": "--override",
    "freq": "--freq",
    "grain": "--grain",
    "grains": "--grains",
    "immutable": "--fix",
    "intervals": "--intervals",
    "lower": "--lower",
    "markers": "--marker",
    "models": "--model",
    "nonnegative": "--nonnegative",
    "order": "--order",
    "structure": "--structure",
    "target": "--target",
    "time": "--time",
    "upper": "--upper",
}

# The library writes an argument as "absent=" or "absent='zero'". A series is named much alike, as
# in 'order=12' or state=NSW/by=rail, so what stands on either side matters.
_ARGUMENT = re.compile(
    rf"(?<![\w/'])(?P<name>{'|'.join(_FLAG_OF_ARGUMENT)})=(?:'(?P<value>[\w-]+)')?(?=[\s.,;)]|$)"
)


def flag_of(argument: str | None) -> str | None:
    """Return the flag for an argument's name, or None if it has none. A flag stays as it is."""
    if argument is None or argument.startswith("--"):
        return argument
    return _FLAG_OF_ARGUMENT.get(argument)


def with_flags(text: str) -> str:
    """Turn "pass absent='zero'" into "pass --absent zero", and "in models=" into "in --model"."""
    return _ARGUMENT.sub(_as_flag, text)


def _as_flag(match: re.Match[str]) -> str:
    flag = _FLAG_OF_ARGUMENT[match["name"]]
    if match["value"] is None:
        return flag
    return f"{flag} {match['value']}"
