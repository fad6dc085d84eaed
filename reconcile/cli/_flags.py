"""Words the library's messages for the command line: "absent='zero'" becomes "--absent zero"."""

from collections.abc import Iterable, Mapping

from reconcile._messages import Setting, spelt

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
