"""Warns where one measure of a ratio is null, and the other has a value."""

from collections.abc import Mapping

import numpy as np

from reconcile._messages import listed, warn
from reconcile._schema import Ratio
from reconcile._time import shown
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting.history._settled import SettledSales


def warn_of_unmatched_nulls(
    ratios: Mapping[str, Ratio], histories: Mapping[str, SettledSales]
) -> None:
    """Each measure is summed on its own, so its sums then hold other series than the other's do."""
    for name, ratio in ratios.items():
        for blank, given in (ratio, ratio[::-1]):
            is_null = np.isnan(histories[blank].bottom())
            # A measure that ends early for every series has had its own warning.
            has_ended = np.flip(np.logical_and.accumulate(np.flip(is_null.all(axis=1))))
            is_unmatched = is_null & ~has_ended[:, None] & (np.abs(histories[given].bottom()) > 0)
            if not is_unmatched.any():
                continue
            sales = histories[blank].sales
            names = sales.bottom_names(is_unmatched.any(axis=0))
            first = sales.dates[is_unmatched.any(axis=1).argmax()]
            text = (
                f"{listed(names)} have {given!r} but no {blank!r}, as on {shown(first)}. The two "
                f"are then summed over different rows, which can bias {name!r} and widen its "
                "intervals, in other series too. Fill in the nulls, or drop those rows."
            )
            warn(UnreliableWarning(text, kind="unmatched_nulls", subject=names, override="target"))
