"""Which actuals each column of a table forecasts."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from reconcile._messages import listed, setting
from reconcile._reading import Ratio

Target: TypeAlias = str | Mapping[str, str] | None


def read_targets(target: Target) -> dict[str, str]:
    """Check the argument `target`. Return its dict, which is empty if it names a single column."""
    if target is None or np.isscalar(target):
        return {}
    if not isinstance(target, Mapping) or not target or not all(map(np.isscalar, target.values())):
        raise TypeError(
            "target must name one column, which is summed, or be a dict from each forecast to its "
            f"actuals, such as {{'units_f': 'units', 'revenue_f': 'revenue'}}; got {target!r}."
        )
    both = [name for name in target if name in target.values() and target[name] != name]
    if both:
        raise ValueError(
            "In "
            + setting("target")
            + f", {listed(both)} is both a forecast and actuals. The keys are "
            "the columns of forecasts, and the values those of their actuals."
        )
    return dict(target)


def target_of(model: str, target: Target) -> str | None:
    """Return the column of actuals that a model forecasts, if there are any."""
    if not isinstance(target, Mapping):
        return target
    if model not in target:
        raise ValueError(
            setting("target")
            + f" does not say which actuals {model!r} forecasts. It has {listed(target)}."
        )
    return target[model]


def require_two_targets(ratios: Mapping[str, Ratio], target: Target) -> None:
    """Raise if the two measures of a ratio would be compared with the same actuals."""
    if target is None:
        return
    for name, (numerator, denominator) in ratios.items():
        if target_of(numerator, target) == target_of(denominator, target):
            example = setting("target", {numerator: "...", denominator: "..."})
            raise ValueError(
                f"The two measures of {name!r} need actuals of their own. Name them, as in "
                + example
                + ". A measure that is known ahead is its own actuals, as in "
                + setting("target", {denominator: denominator})
                + ". With no actuals at all, pass target=None."
            )


def require_separate_ratios(ratios: Mapping[str, Ratio], known: Collection[str]) -> None:
    """Raise unless a `RatioReconciler` can take each ratio with its two measures."""
    if not ratios:
        raise ValueError(
            "A RatioReconciler needs to know the ratio and its two measures. Name them, as in "
            "ratios={'price': ('revenue', 'units')}."
        )
    uses = Counter(part for ratio in ratios.values() for part in ratio)
    kept = [measure for measure in uses if measure in known]
    if kept:
        raise ValueError(
            f"{listed(kept)} is its own actuals in target=, so it is known, but a RatioReconciler "
            "moves both measures. Use MinTReconciler."
        )
    shared = [measure for measure, count in uses.items() if count > 1]
    if shared:
        raise ValueError(
            f"{listed(shared)} is part of several ratios, and a RatioReconciler ties two measures "
            "to one. Keep one of them, or use MinTReconciler, which gives each as a quotient."
        )
