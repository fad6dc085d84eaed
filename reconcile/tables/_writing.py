"""Which columns a result gains or replaces, and their values."""

from collections.abc import Hashable, Iterable
from contextlib import nullcontext

import numpy as np

from reconcile._messages import listed, once_each, silenced, warn
from reconcile._steps import has_intervals
from reconcile.linalg import Array
from reconcile.tables._case import Case
from reconcile.tables._group import Output
from reconcile.tables._groups import in_group
from reconcile.tables._roles import (
    NIXTLA_END,
    BaseInterval,
    Intervals,
    base_intervals,
    interval_names,
    stem_of,
)


class Written:
    """A probabilistic output has an interval for each coverage, and rewrites a named base one."""

    def __init__(
        self,
        outputs: dict[str, Output],
        combined: str | None,
        coverages: Array,
        columns: list[str],
        named: Intervals,
    ) -> None:
        self._combined, self._intervals = combined, {name: list[BaseInterval]() for name in outputs}
        self._stale: list[str] = []
        for name, (model, reconciler) in outputs.items():
            if has_intervals(reconciler):
                self._intervals[name] = [
                    interval_names(stem_of(name, columns), one) for one in coverages
                ]
                self._intervals[name] += [BaseInterval(*named[model])] if name in named else []
            if name == model and model not in named:
                self._stale += [
                    end for one in base_intervals(model, columns, {}) for end in one[:2]
                ]
                self._stale += [
                    end
                    for end in columns
                    if (found := NIXTLA_END.fullmatch(str(end))) and found[1] == model
                ]
        self.names = [
            *([combined] if combined is not None and combined not in outputs else []),
            *(
                one
                for name, own in self._intervals.items()
                for one in (name, *(end for pair in own for end in pair[:2]))
            ),
        ]

    def warn_of_stale_intervals(self) -> None:
        if stale := [name for name in dict.fromkeys(self._stale) if name not in self.names]:
            warn(
                f"The intervals {listed(stale)} are left as they were: they belong to the base "
                "forecasts. Drop them, or ask for reconciled ones with the same coverage."
            )

    def columns(self, cases: Iterable[tuple[Hashable, Case]], n_rows: int) -> dict[str, Array]:
        columns = {name: np.full(n_rows, np.nan) for name in self.names}
        with once_each():
            for key, case in cases:
                at, intervals = case.grid.rows.position, self._intervals[case.output]
                if (
                    intervals
                    and case.inputs.lacks_later_errors
                    and self._combined in (None, case.model)
                ):
                    warn(
                        "The past errors are of one step alone, so the intervals of later steps "
                        "are too narrow. Add the base models' intervals to the table (see "
                        "intervals=), or fit on a backtest with a cutoff column."
                    )
                # A model that only serves a combination may lack whole levels.
                with (
                    in_group(key),
                    nullcontext() if self._combined in (None, case.model) else silenced(),
                ):
                    if case.model == self._combined:
                        columns[case.model][at] = case.inputs.base[at]
                    columns[case.output][at] = case.forecasts()
                    if intervals and has_intervals(case.fitted):
                        tails = np.array(
                            [(1 + sign * one.coverage) / 2 for one in intervals for sign in (-1, 1)]
                        )
                        for name, end in zip(
                            (end for one in intervals for end in one[:2]),
                            case.quantiles(tails),
                            strict=True,
                        ):
                            columns[name][at] = end
        return columns
