"""Shares: ratios whose numerator is a part of their denominator, so that they lie in [0, 1]."""

from dataclasses import replace

import numpy as np

from reconcile._messages import listed, warn
from reconcile._reading import Interval, is_part_of
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import ROUNDING, Array, Mask


def is_share(numerator: SettledSales, denominator: SettledSales) -> bool:
    """Tell whether the numerator has always lain between zero and the denominator.

    It must have in every series, since a price may well be under 1 in some.
    """
    return is_part_of(numerator.bottom(), denominator.bottom())


def warn_of_doubtful_cap(name: str, numerator: SettledSales, is_capped: Mask) -> None:
    """Warn where a ratio is held at 1, unless its numerator is a count and so surely no money."""
    if is_capped.any() and numerator.sales.has_fractions().any():
        names = numerator.sales.bottom_names(is_capped)
        text = (
            f"{name!r} has never exceeded 1, so it is taken for a share, and held at 1 for "
            f"{listed(names)}. If it is a price that may pass 1, name a reconciler."
        )
        warn(AssumptionWarning(text, kind="ratio_range", subject=names, override="reconciler"))


def within_whole(part: Prediction, whole: Prediction, intervals: list[Interval]) -> Prediction:
    """Cut each end of a numerator's intervals at the same end of its denominator's.

    A part never exceeds its whole, so nor does any of its quantiles. Rows where an override has
    taken the part beyond the whole stay as they are.
    """
    columns = dict(part.columns)
    forecast = columns[FORECAST]
    is_within = forecast <= whole.columns[FORECAST] * (1 + ROUNDING)
    for interval in intervals:
        lower, upper = (
            np.fmin(columns[end], exact_counts(whole.columns[end])) for end in interval.ends
        )
        is_uncertain = columns[interval.lower] < columns[interval.upper]
        upper = np.maximum(upper, np.minimum(forecast, columns[interval.upper]))
        for end, cut in zip(interval.ends, (lower, upper), strict=True):
            columns[end] = np.where(is_within & is_uncertain, cut, columns[end])
    return replace(part, columns=columns)


def exact_counts(values: Array) -> Array:
    """Make whole the values that only a solver's rounding has kept from it."""
    whole = np.round(values)
    return np.where(np.abs(values - whole) <= ROUNDING * np.abs(values), whole, values)


def without_rounding(shares: Array) -> Array:
    """Put back into [0, 1] the shares that only rounding has taken out."""
    within = np.clip(shares, 0.0, 1.0)
    return np.where(np.abs(shares - within) <= ROUNDING, within, shares)
