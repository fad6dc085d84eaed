"""Which columns a reconciled table gains, or has replaced."""

from collections.abc import Collection

import numpy as np

from reconcile._messages import listed, warn
from reconcile._schema import NIXTLA_END, Interval, QuantileColumns, base_intervals, stem_of
from reconcile._steps import has_intervals
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array
from reconcile.tables._distributions import distributions_among
from reconcile.tables._options import TableOptions


class OutputColumns:
    """The result's columns for some `models`, in a table that has `columns`.

    The models in `distributions` are known to be given as quantiles.

    Attributes
    ----------
    models : list of str
    intervals : dict of lists of Interval, by output
        A probabilistic output has one for each coverage, and rewrites a base one that is named.
    quantiles : dict of QuantileColumns, by output
        Those of each distribution. It has intervals too only if `coverage` was passed.
    ratios : dict of RatioOutput, by output
    names : list of str
        Every column that is written, in order.
    """

    def __init__(
        self,
        models: list[str],
        columns: list[str],
        options: TableOptions,
        distributions: Collection[str] = (),
    ) -> None:
        self.models = models
        self.intervals: dict[str, list[Interval]] = {}
        self.quantiles: dict[str, QuantileColumns] = {}
        self.names: list[str] = []
        self._base_ends: list[str] = []
        named = options.intervals or {}
        outputs = options.outputs(models)
        given_quantiles = distributions_among(models, columns, options, distributions)
        if options.combine is not None and options.combine not in outputs:
            self.names.append(options.combine)
        for name, (model, reconciler) in outputs.items():
            intervals = []
            wants_intervals = has_intervals(reconciler)
            if model in given_quantiles:
                self.quantiles[name] = _named_for_output(given_quantiles[model], name)
                self.names += self.quantiles[name].names
                wants_intervals = options.names_coverage
            if wants_intervals:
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

    def highest_quantile(self, output: str) -> str | None:
        """Return the column with an output's highest quantile or end of an interval, if any."""
        probabilities = {end.upper: end.probabilities[1] for end in self.intervals[output]}
        if output in self.quantiles:
            _, names, of_names = self.quantiles[output]
            probabilities[names[-1]] = of_names[-1]
        return max(probabilities, key=probabilities.__getitem__, default=None)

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


def _named_for_output(given: QuantileColumns, output: str) -> QuantileColumns:
    """Keep the quantiles' names. Beside the output "mean/shr" they are "P10/shr" and so on."""
    method = output.removeprefix(given.mean)
    if not method:
        return given
    return QuantileColumns(output, [f"{name}{method}" for name in given.names], given.probabilities)


def _interval_ends(model: str, columns: list[str]) -> list[str]:
    """Return the columns that are ends of a model's intervals, even one with no partner."""
    ends = [end for interval in base_intervals(model, columns) for end in interval.ends]
    for name in columns:
        match = NIXTLA_END.fullmatch(str(name))
        if match and match["model"] == model:
            ends.append(name)
    return ends
