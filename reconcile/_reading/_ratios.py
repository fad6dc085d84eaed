"""Ratios, such as a price: the argument `ratios`, and the quotient of two measures."""

from collections.abc import Callable, Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeAlias

import numpy as np

from reconcile._messages import advice, listed, setting, warn
from reconcile._reading._quantile_columns import mean_named_for, suggested_column
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import ROUNDING, Array

NamedRatios: TypeAlias = Mapping[str, Sequence[str]]

# Of the largest denominator. A solver leaves such a trace where the exact answer is zero.
_SOLVERS_TRACE = 1e-13
_OTHER_UNITS = (
    5.0  # A forecast may be off by half. Per cent, or a quotient upside down, is further.
)


class Ratio(NamedTuple):
    """The names of the two measures that a ratio is the quotient of."""

    numerator: str
    denominator: str


def read_ratios(ratios: NamedRatios | None) -> dict[str, Ratio]:
    """Check the form of the argument `ratios`."""
    if ratios is None:
        return {}
    example = "as in " + setting("ratios", {"price": ("revenue", "units")})
    if not isinstance(ratios, Mapping):
        raise TypeError(f"ratios must be a dict, {example}; got {ratios!r}.")
    read = {}
    for name, pair in ratios.items():
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not is_pair or not all(map(np.isscalar, pair)) or pair[0] == pair[1]:
            raise ValueError(
                f"The ratio {name!r} needs the names of two columns, a numerator and a "
                "denominator, " + example + f"; got {pair!r}."
            )
        for part in pair:
            if part in ratios:
                raise ValueError(
                    f"The ratio {name!r} is made of {part!r}, which is a ratio. Both of its parts "
                    "must be amounts that add up."
                )
        read[name] = Ratio(*pair)
    return read


def require_measures(ratios: Mapping[str, Ratio], measures: Collection[str], where: str) -> None:
    """Raise unless every ratio is made of `measures`. `where` says where those are listed."""
    for name, ratio in ratios.items():
        for part in ratio:
            if part not in measures:
                if (mean := mean_named_for(part)) in measures:
                    raise ValueError(
                        f"The ratio {name!r} is made of {part!r}, but only the mean of quantiles "
                        f"adds up. Use {mean!r} in " + setting("ratios") + "."
                    )
                close = suggested_column(part, measures)
                known = ""
                if isinstance(measures, Mapping):
                    known = advice(
                        " A measure that is known ahead, such as a population, is its own actuals",
                        ", as in " + setting("target", {**measures, part: part}) + ".",
                    )
                raise ValueError(
                    f"The ratio {name!r} is made of {part!r}, which is not among " + where + ": "
                    f"{listed(measures)}.{close} Add it. A numerator is its ratio times its "
                    "denominator." + known
                )


def from_the_bottom_up(ratios: Mapping[str, Ratio]) -> list[str]:
    """Return the ratios' names, each after those whose numerator is its denominator.

    Ratios that go round in a circle, as a price and its inverse do, stay in their order.
    """
    needs = {
        name: [other for other in ratios if ratios[other].numerator == ratio.denominator]
        for name, ratio in ratios.items()
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError:
        return list(ratios)


def is_zero_denominator(denominator: Array) -> Array:
    """Mark the values that are zero, but for rounding."""
    sizes = np.abs(denominator)
    return sizes <= _SOLVERS_TRACE * np.fmax.reduce(sizes, axis=None, initial=0.0)


def quotient(numerator: Array, denominator: Array) -> Array:
    """Divide two arrays of one shape. The result is NaN where the denominator is zero."""
    return numerator / np.where(is_zero_denominator(denominator), np.nan, denominator)


def is_part_of(numerator: Array, denominator: Array) -> bool:
    """Tell whether some actuals have always lain between zero and those of their denominator."""
    is_outside = (numerator < 0) | (numerator > denominator * (1 + ROUNDING))
    return bool((numerator <= denominator).any() and not is_outside.any())


def warn_of_complete_shares(
    ratios: Mapping[str, Ratio], actuals_of: Callable[[str], Array | None]
) -> None:
    """Warn of ratios whose numerators have always summed to their one denominator."""
    for whole in dict.fromkeys(ratio.denominator for ratio in ratios.values()):
        names = [name for name, ratio in ratios.items() if ratio.denominator == whole]
        if len(names) < 2:
            continue
        parts = dict.fromkeys(ratios[name].numerator for name in names)
        actuals = [rows for rows in map(actuals_of, [whole, *parts]) if rows is not None]
        if len(actuals) <= len(parts):
            continue
        gaps = np.abs(actuals[0] - sum(actuals[1:]))
        allowed = ROUNDING * np.abs(actuals[0])
        if (gaps < allowed).any() and not (gaps > allowed).any():
            text = (
                f"{listed(names)} have always summed to 1, but their forecasts need not, since "
                f"each measure is reconciled on its own. For that, put {listed(parts)} in one "
                "column, under a key that is part of " + setting("structure") + "."
            )
            warn(UnreliableWarning(text, kind="complete_shares", subject=names, override="ratios"))


def warn_of_far_limits(name: str, limits: Mapping[str, Array | None], quotients: Array) -> None:
    """Warn of the override or limit that would move a ratio furthest, if that is far.

    `limits` are by "fixed", "lower" or "upper". One in the wrong units can spoil every series.
    """
    held = quotients
    for kind, hold in (("lower", np.fmax), ("upper", np.fmin)):
        if (limit := limits.get(kind)) is not None:
            held = hold(held, limit.ravel())
    if (fixed := limits.get("fixed")) is not None:
        held = np.where(np.isnan(fixed.ravel()), held, fixed.ravel())
    rows = np.flatnonzero(np.isfinite(held) & (np.sign(held) * np.sign(quotients) > 0))
    if len(rows):
        furthest = rows[[np.abs(np.log(held[rows] / quotients[rows])).argmax()]]
        warn_of_other_units(name, held[furthest], quotients[furthest], "In some row, the figures")


def warn_of_other_units(
    name: str, given: Array | None, quotients: Array, which: str = "The figures"
) -> None:
    """Warn if the values that are `given` for a ratio are mostly far from its quotients."""
    if given is None:
        return
    is_comparable = np.sign(given) * np.sign(quotients) > 0
    if not is_comparable.any():
        return
    factor = float(np.median(given[is_comparable] / quotients[is_comparable]))
    if not 1 / _OTHER_UNITS < factor < _OTHER_UNITS:
        text = (
            f"{which} given for {name!r} are about {factor:.3g} times its numerator over its "
            "denominator, but it is taken and returned as the plain quotient. Check the order in "
            + setting("ratios")
            + ". For a rate in per cent or per 100,000, give its figures as plain quotients, and "
            "scale the result."
        )
        warn(
            UnreliableWarning(
                text, kind="ratio_units", subject=name, override="ratios", factor=factor
            )
        )
