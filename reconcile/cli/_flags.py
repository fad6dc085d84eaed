"""Words the library's messages for the command line: "absent='zero'" becomes "--absent zero"."""

import re
from collections.abc import Iterable, Mapping

from reconcile._messages import Setting, spelt

# A command uses the first of these flags that it has. Some arguments have none in any command.
_FLAGS_OF_ARGUMENT: dict[str, tuple[str, ...]] = {
    "absent": ("--absent",),
    "along": (),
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
    "regressors": (),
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

# The library writes an argument as "absent=", "absent='zero'" or "freq=1". A series is named much
# alike, as in 'order=12' or state=NSW/by=rail, so what stands on either side matters.
_SWITCHED = "|".join(map(re.escape, _SWITCH_OF_SETTING))
_NAME = "|".join(_FLAGS_OF_ARGUMENT.keys() - {"h"})
_VALUE = r"'[\w-]+'|(?<=freq=)\d+"
_SETTING = re.compile(
    rf"(?<![\w/'])(?:{_SWITCHED}|(?P<name>{_NAME})=(?P<value>{_VALUE})?)(?=[\s.,;)]|$)"
)
# A few messages of the forecaster end with an argument's bare name.
_BARE_ENDINGS = {" freq.": " --freq.", "Lower h.": "Lower --horizon."}

# Examples of the arguments that are dicts, whose items each become one use of a flag.
_DICT_EXAMPLE = re.compile(r"\b(?P<name>ratios|quantiles|target|lower|upper)=(?P<items>\{[^{}]*\})")
_DICT_ITEM = re.compile(r"'(?P<key>[^']*)': (?P<value>\([^()]*\)|'[^']*'|[\d.]+)")

_SENTENCE_BREAK = re.compile(r"(?<=\.) (?=[A-Z]|[a-z_]+=)")
_BEFORE_ALTERNATIVE = re.compile(r"(?=[,;] or )")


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
        return self.reworded(spelt(message, self._spelling))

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

    def reworded(self, text: str) -> str:
        """Put flags in place of arguments, and leave out advice that the command cannot follow.

        The first sentence says what happened, so it always stays.
        """
        text = _DICT_EXAMPLE.sub(self._as_repeated_flag, text)
        first, *advice = _SENTENCE_BREAK.split(text)
        sentences = [first, *filter(None, map(self._usable_part, advice))]
        text = _SETTING.sub(self._as_flag, " ".join(sentences))
        for bare, with_flag in _BARE_ENDINGS.items():
            text = text.replace(bare, with_flag)
        return text

    def _as_repeated_flag(self, example: re.Match[str]) -> str:
        """Turn ratios={'a': ('b', 'c')} into --ratio a=b/c. Without the flag, drop the items."""
        flag = self.flag_for(example["name"])
        if flag is None:
            return f"{example['name']}="
        uses = []
        for item in _DICT_ITEM.finditer(example["items"]):
            value = "/".join(re.findall("'([^']*)'", item["value"])) or item["value"]
            uses.append(f"{flag} {item['key']}={value}")
        return " ".join(uses)

    def _usable_part(self, sentence: str) -> str:
        """Cut a sentence before its first alternative that needs a flag which the command lacks."""
        usable = ""
        for alternative in _BEFORE_ALTERNATIVE.split(sentence):
            if not all(map(self._flag_of_setting, _SETTING.finditer(alternative))):
                return usable and f"{usable}."
            usable += alternative
        return usable

    def _flag_of_setting(self, setting: re.Match[str]) -> str | None:
        return self.flag_for(setting["name"] or _SWITCH_OF_SETTING[setting[0]])

    def _as_flag(self, setting: re.Match[str]) -> str:
        flag = self._flag_of_setting(setting)
        if flag is None:
            return setting[0]
        if setting["value"] is None:
            return flag
        value = setting["value"].strip("'")
        return f"{flag} {value}"


def _typed(value: object) -> str:
    """Spell a value as on the command line, where a ratio's two measures are "revenue/units"."""
    if isinstance(value, tuple):
        return "/".join(map(str, value))
    return str(value)
