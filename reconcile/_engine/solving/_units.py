"""Notices forecasts that are in other units than their history, such as thousands."""

from collections.abc import Callable

import numpy as np

from reconcile._messages import warn
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array

_FAR = 20  # Times the largest or the smallest past value. Per cent and cents are off by 100.
_MOST_SAMPLED = 16  # Of the series. Other units show in any of them.


def warn_of_unlike_history(
    model: str, forecasts: Array, nodes: Array, past_of: Callable[[int], Array]
) -> None:
    """Warn if every sampled series is forecast far above, or far below, all of its past.

    `nodes` has the series of each of the `forecasts`. `past_of` returns a series' past values.
    """
    sizes = np.abs(forecasts)
    present = np.flatnonzero(np.bincount(nodes[(nodes >= 0) & (sizes > 0)]))
    factors = []
    for node in present[:: max(1, len(present) // _MOST_SAMPLED)]:
        past = np.abs(past_of(int(node)))
        past = past[~np.isnan(past)]
        if not past.any():
            continue
        own = sizes[(nodes == node) & (sizes > 0)]
        is_far = own.min() > _FAR * past.max() or _FAR * own.max() < past.min()
        if is_far:
            factors.append(np.median(own) / past.mean())
        elif own.max() >= past.mean() / _FAR or past.min() > 0:
            return
        # Otherwise the series has been zero at times, and may be out of season: it shows nothing.
    if not factors or min(factors) < 1 < max(factors):
        return
    factor = float(np.median(factors))
    text = (
        f"The figures in {model!r} are about {factor:.3g} times their past values, in one series "
        "after another. Give both tables the same units."
    )
    warn(UnreliableWarning(text, kind="other_units", subject=model, factor=factor))
