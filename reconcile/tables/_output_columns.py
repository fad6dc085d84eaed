"""Which columns a reconciled table gains, or has replaced."""

import numpy as np

from reconcile._messages import listed, warn
from reconcile._schema import NIXTLA_END, Interval, base_intervals, stem_of
from reconcile._steps import has_intervals
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array
from reconcile.tables._options import TableOptions


class OutputColumns:
    """The result's columns for some `models`, in a table that has `columns`.

    Attributes
    ----------
    models : list of str
    intervals : dict of lists of Interval, by output
        A probabilistic output has one for each coverage, and rewrites a base one that is named.
    ratios : dict of RatioOutput, by output
    names : list of str
        Every column that is written, in order.
    """

    def __init__(self, models: list[str], columns: list[str], options: TableOptions) -> None:
        self.models = models
        self.intervals: dict[str, list[Interval]] = {}
        self.names: list[str] = []
        self._base_ends: list[str] = []
        named = options.intervals or {}
        outputs = options.outputs(models)
        if options.combine is not None and options.combine not in outputs:
            self.names.append(options.combine)
        for name, (model, reconciler) in outputs.items():
            intervals = []
            if has_intervals(reconciler):
                stem = stem_of(name, columns)
                intervals = [Interval.named_for(stem, share) for share in options.coverages]
                if name in named:
                    intervals.append(Interval(*named[model]))
            self.intervals[name] = intervals
            self.names += [name, *(end for interval in intervals for end in interval.ends)]
            if name == model and model not in named:
                self._base_ends += _interval_ends(model, columns)
        self.ratios = options.ratio_outputs()
        self.names += self.ratios
        for name in self.ratios:
            self._base_ends += _interval_ends(name, columns)

    def empty(self, n_rows: int) -> dict[str, Array]:
        """Return each column, full of NaN."""
        return {name: np.full(n_rows, np.nan) for name in self.names}

    def warn_of_stale_intervals(self) -> None:
        """Name the base intervals that stay beside forecasts which have moved."""
        stale = [name for name in dict.fromkeys(self._base_ends) if name not in self.names]
        if stale:
            text = (
                f"The intervals {listed(stale)} are left as they were: they belong to the base "
                "forecasts. Drop them, or ask for reconciled ones with the same coverage."
            )
            warn(
                UnreliableWarning(text, kind="stale_intervals", subject=stale, override="coverage")
            )


def _interval_ends(model: str, columns: list[str]) -> list[str]:
    """Return the columns that are ends of a model's intervals, even one with no partner."""
    ends = [end for interval in base_intervals(model, columns) for end in interval.ends]
    for name in columns:
        match = NIXTLA_END.fullmatch(str(name))
        if match and match["model"] == model:
            ends.append(name)
    return ends
