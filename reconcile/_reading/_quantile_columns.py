"""Columns that hold quantiles: which they are, by their names, and their probabilities."""

import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from reconcile._messages import listed, setting, suggestion

NamedQuantiles: TypeAlias = Mapping[str, float] | Mapping[float, float] | str | None

MEAN = "mean"

# P10, q2.5, q0.1, quantile_0.1, 0.1 and 10%, each perhaps after the name of a model.
_QUANTILE_NAME = re.compile(
    r"(?:(?P<stem>.+?)(?:[-_ :]|\.(?=[pq])))??"
    r"(?:(?:[pq]|pct|perc|percentile|quantile)[-_ ]?(?P<marked>\d*\.?\d+)"
    r"|(?P<share>0?\.\d+)"
    r"|(?P<percent>\d*\.?\d+) ?%)",
    re.IGNORECASE,
)
# The name of the model may also follow, as in p10_sales.
_LEADING_QUANTILE = re.compile(r"(?P<quantile>[pq]\d*\.?\d+)[-_ :](?P<stem>\D.*)", re.IGNORECASE)
# Where a name may have no point, an underscore stands for it: q0_1, or p2_5 with p97_5.
_UNDERSCORED = re.compile(
    r"(?P<head>(?:.+[-_ :.])?(?:[pq]|pct|perc|percentile|quantile)[-_ ]?)"
    r"(?P<whole>\d\d?)_(?P<decimals>\d+)",
    re.IGNORECASE,
)
# Names that suggest quantiles, but may not say which: lower, yhat_hi, 90.
_BOUND_NAME = re.compile(
    r"(?:.+[-_ :.])?(?:lower|upper|lo|hi|low|high|lwr|upr)(?:[-_ ]?\d+)?", re.IGNORECASE
)
_NUMBER_NAME = re.compile(r"[pq]?(?P<whole>\d{1,3})(?:[._,]\d+)?", re.IGNORECASE)
_MEDIAN_NAME = re.compile(r"(?:(?P<stem>.+?)[-_ :.])?median", re.IGNORECASE)
_MOST_PERIODS = 13  # Q1 and P12 are more likely a quarter and a period than quantiles.


class QuantileColumns(NamedTuple):
    """The columns that describe one distribution.

    Attributes
    ----------
    mean : str
        The name of the result's column of means, and of the distribution as a model.
    names : list
    probabilities : list of float
        Ascending, with one for each of `names`.
    """

    mean: str
    names: list[str]
    probabilities: list[float]


def read_named_quantiles(quantiles: NamedQuantiles) -> QuantileColumns | None:
    """Check the argument `quantiles`. Return the columns that it names, if it is a dict."""
    if quantiles is None or (isinstance(quantiles, str) and quantiles == "auto"):
        return None
    example = "{'P10': 0.1, 'P50': 0.5, 'P90': 0.9}"
    if not isinstance(quantiles, Mapping) or len(quantiles) < 2:
        raise ValueError(
            f"quantiles must be 'auto', None, or a dict of two or more columns such as {example}; "
            f"got {quantiles!r}."
        )
    for name, probability in quantiles.items():
        if not isinstance(probability, Real) or not 0 < probability < 1:
            raise ValueError(
                f"The probability of {name!r} in " + setting("quantiles") + " must lie between 0 "
                f"and 1, as in {example}; got {probability!r}."
            )
    if len(set(quantiles.values())) < len(quantiles):
        raise ValueError(
            f"Two of {listed(quantiles)} have the same probability in "
            + setting("quantiles")
            + ". Name the columns of one distribution."
        )
    if MEAN in quantiles:
        raise ValueError(f"{MEAN!r} is the result's column of means, so it cannot be a quantile.")
    return _sorted_columns(MEAN, quantiles)


def find_quantiles(columns: Iterable[object], means: Collection[str] = ()) -> list[QuantileColumns]:
    """Return each set of two or more columns that are named as the quantiles of one model.

    A single set has the mean "mean". Several have "a_mean", "b_mean" and so on, by their models.
    So has a single set, if that name is among the `means` that the caller has been asked for.
    """
    columns = list(columns)
    matches: dict[str, dict[object, re.Match[str]]] = {}
    texts = _with_decimal_points([str(name).strip() for name in columns])
    for name, text in zip(columns, texts, strict=True):
        match = _QUANTILE_NAME.fullmatch(_with_the_model_first(text))
        if match is not None:
            matches.setdefault(match["stem"] or "", {})[name] = match
    by_stem = {stem: _probabilities(of_stem) for stem, of_stem in matches.items()}
    by_stem = {stem: found for stem, found in by_stem.items() if _are_quantiles(found.values())}
    for name in columns:
        median = _MEDIAN_NAME.fullmatch(str(name).strip())
        found = None if median is None else by_stem.get(median["stem"] or "")
        if found is not None and 0.5 not in found.values():
            found[name] = 0.5
    sets = []
    for stem, of_stem in by_stem.items():
        own_mean = f"{stem}_{MEAN}"
        keeps_stem = stem and (len(by_stem) > 1 or own_mean in means)
        sets.append(_sorted_columns(own_mean if keeps_stem else MEAN, of_stem))
    return sets


def quantiles_of_ratios(
    columns: Iterable[str], ratios: Iterable[str]
) -> dict[str, QuantileColumns]:
    """Return by ratio its own quantiles. Those of "rate" or "rate_mean" are rate_P10 and so on."""
    ratio_of = {mean: ratio for ratio in ratios for mean in (ratio, f"{ratio}_{MEAN}")}
    if not ratio_of:
        return {}
    found = find_quantiles(columns, ratio_of)
    return {ratio_of[columns.mean]: columns for columns in found if columns.mean in ratio_of}


def mean_named_for(name: str) -> str:
    """Return "cases_mean" for "cases", and for one of its quantiles, such as "cases_P50"."""
    match = _QUANTILE_NAME.fullmatch(_with_the_model_first(str(name)))
    return f"{match['stem'] if match else name}_{MEAN}"


def suggested_column(name: object, columns: Iterable[object]) -> str:
    """Return a `suggestion` for a missing column. A quantile never stands in for a mean."""
    names = [str(column) for column in columns]
    if str(name).partition("/")[0].endswith(MEAN):
        names = [other for other in names if not _is_one_quantile(other.partition("/")[0])]
    return suggestion(str(name), names)


def _is_one_quantile(name: str) -> bool:
    is_numbered = _QUANTILE_NAME.fullmatch(_with_the_model_first(name))
    return bool(is_numbered or _UNDERSCORED.fullmatch(name) or _MEDIAN_NAME.fullmatch(name))


def named_like_quantiles(columns: Iterable[str]) -> list[str]:
    """Return the columns whose names suggest bounds or quantiles, if there are several."""
    columns = list(columns)
    numbers = {
        name: int(match["whole"])
        for name in columns
        if (match := _NUMBER_NAME.fullmatch(str(name).strip()))
    }
    if max(numbers.values(), default=0) <= _MOST_PERIODS:
        numbers = {}
    names = [name for name in columns if name in numbers or _BOUND_NAME.fullmatch(str(name))]
    return names if len(names) > 1 else []


def quantiles_beside(mean: str, columns: Iterable[str]) -> QuantileColumns | None:
    """Return the quantiles that belong to a column of means, which itself may be absent.

    Those of "mean/shr" are columns such as "P10/shr".
    """
    model, slash, method = str(mean).partition("/")
    suffix = slash + method
    columns_by_name = {
        str(name).removesuffix(suffix): name for name in columns if str(name).endswith(suffix)
    }
    for found in find_quantiles(columns_by_name, [model]):
        if found.mean == model:
            names = [columns_by_name[name] for name in found.names]
            return QuantileColumns(mean, names, found.probabilities)
    return None


def _with_decimal_points(names: list[str]) -> list[str]:
    """Spell p2_5 as p2.5 if p97_5 is there too. Without its other end, it may be P2 at step 5."""
    matches = [match for match in map(_UNDERSCORED.fullmatch, names) if match is not None]
    numbers = {
        match[0]: (match["head"], float(f"{match['whole']}.{match['decimals']}"))
        for match in matches
    }
    respelt = {}
    for match in matches:
        head, number = numbers[match[0]]
        if number < 1 or (head, round(100 - number, 9)) in numbers.values():
            respelt[match[0]] = f"{head}{match['whole']}.{match['decimals']}"
    return [respelt.get(name, name) for name in names]


class _Spelling(NamedTuple):
    """What one model's names show together of the digits in each."""

    has_percents: bool  # q010 is 1% beside q500, and 10% beside q090. p0.5 is 0.5% beside p99.5.
    has_thousandths: bool  # q100 is 10% beside q900, and otherwise the maximum.
    is_padded: bool  # q5 is a half beside q025 or q05, where 5% would have a zero too.

    @staticmethod
    def of(marked: list[str]) -> "_Spelling":
        numbers = [float(digits) for digits in marked]
        return _Spelling(
            max(numbers, default=0) <= 100 and any(50 < number < 100 for number in numbers),
            any(_has_three_digits(digits) and int(digits) > 100 for digits in marked),
            any(re.fullmatch(r"0\d+", digits) for digits in marked),
        )


def _probabilities(matches: Mapping[object, re.Match[str]]) -> dict[object, float]:
    """Read one model's names together, since each shows what the digits of the others mean."""
    spelling = _Spelling.of([match["marked"] for match in matches.values() if match["marked"]])
    found = {name: _probability(match, spelling) for name, match in matches.items()}
    return {name: probability for name, probability in found.items() if 0 < probability < 1}


def _with_the_model_first(name: str) -> str:
    leading = _LEADING_QUANTILE.fullmatch(name)
    if leading is None or _QUANTILE_NAME.fullmatch(name):
        return name
    return f"{leading['stem']}_{leading['quantile']}"


def _probability(match: re.Match[str], spelling: _Spelling) -> float:
    if match["share"]:
        return float(match["share"])
    if match["percent"]:
        return _of_percent(match["percent"])
    digits = match["marked"]
    if len(digits) == 1 and spelling.is_padded:
        return int(digits) / 10
    if spelling.has_percents:
        return _of_percent(digits)
    if "." in digits and float(digits) < 1:  # q0.1
        return float(digits)
    if _has_three_digits(digits) and (spelling.has_thousandths or digits != "100"):  # q025 and q975
        return int(digits) / 1000
    return _of_percent(digits)


def _has_three_digits(digits: str) -> bool:
    return digits.isdigit() and len(digits) == 3


def _of_percent(digits: str) -> float:
    return float(f"{digits}e-2")  # Dividing by 100 would round twice.


def _are_quantiles(probabilities: Iterable[float]) -> bool:
    """Tell quantiles from numbered periods, such as Q1 to Q4 or P1 to P52."""
    percents = np.sort(np.round(100 * np.fromiter(probabilities, float), 6))
    steps = np.diff(percents)
    if not len(steps) or not steps.all() or percents[-1] <= _MOST_PERIODS:
        return False
    return bool((steps != 1).any() or percents[-1] == 99)


def _sorted_columns(mean: str, probabilities: Mapping) -> QuantileColumns:
    names = sorted(probabilities, key=lambda name: probabilities[name])
    return QuantileColumns(mean, names, [float(probabilities[name]) for name in names])
