"""Warns of later rows with odd figures, or that repeat earlier ones under other keys or dates."""

import numpy as np

from reconcile._engine.learning._actuals import warn_of_first_empty_window
from reconcile._engine.learning._past import Past
from reconcile._engine.learning._row_record import RowRecord
from reconcile._engine.solving._units import (
    warn_of_unlike_latest_window,
    warn_of_zeros_as_latest_forecasts,
)
from reconcile._messages import listed, warn
from reconcile._schema import Rows, find_codes, recoded_as
from reconcile.exceptions import UnreliableWarning


def warn_of_odd_figures(earlier: RowRecord, past: Past) -> None:
    """Compare the latest date of a `past` with those that it had `earlier`."""
    n_earlier = len(earlier.has_row)
    assert past.record is not None
    dates = past.record.times.columns["date"][:: past.record.width]
    # With origins, the windows of one date lie apart, and the last window need not be new.
    if "origin" in earlier.times.columns and past.periods is None and dates.dtype.kind != "O":
        n_earlier = int((dates <= earlier.times.columns["date"].max()).sum())
        past = past.in_order(np.argsort(dates, kind="stable"))
    warn_of_first_empty_window(past.actuals)
    warn_of_unlike_latest_window(past, n_earlier)
    warn_of_zeros_as_latest_forecasts(past, n_earlier)


def warn_of_replaced_series(record: RowRecord, later: Rows) -> None:
    """Warn if new series come just as some of those of the last window stay away."""
    keys = recoded_as(later.keys, record.keys)
    is_new = find_codes(keys.codes, record.keys.codes) < 0
    if not is_new.any():
        return
    had_row = record.has_row[-1].reshape(-1, record.width).any(axis=1)[record.places]
    is_gone = had_row & (find_codes(record.keys.codes, keys.codes) < 0)
    if is_gone.any():
        new = keys.take(is_new).to_names()
        gone = record.keys.take(is_gone).to_names()
        text = (
            f"These rows have the new series {listed(new)}, and lack {listed(gone)}. The history "
            "keeps them apart. If they are the same, correct the keys, and call fit on all the "
            "rows or go back to the model as it was."
        )
        warn(UnreliableWarning(text, kind="replaced_series", subject=new))


def warn_of_restamped_dates(record: RowRecord, later: Rows) -> None:
    """Warn if a later date or origin is so near an earlier one that it may be the same."""
    if later.times.kind is not None:  # Periods of several lengths begin close together.
        return
    for name, times in (("date", later.times.date), ("origin", later.times.origin)):
        if times is None:
            continue
        is_near = record.times.nearly_repeat(name, times)
        if is_near.any():
            text = (
                f"{times.text(int(np.argmax(is_near[times.codes])))} is much nearer to an earlier "
                f"{name} than those are to each other, and counts as another. If it is the same "
                f"one, it now counts twice. Give every {name} the same time of day."
            )
            warn(UnreliableWarning(text, kind="restamped_dates"))
