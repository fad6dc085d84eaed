"""The periods of each grain, from the start of the history to the end of the horizon."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._messages import silenced
from reconcile.forecasting._panel import Frequency, Panel
from reconcile.forecasting._sales import Sales, season_of
from reconcile.linalg import Array, Sparse
from reconcile.tables import Grain, in_grains


class Timeline(NamedTuple):
    """`sums` turns the finest periods into these. The first `n_past` lie within the history."""

    label: str
    dates: pd.Index
    sums: Sparse
    n_past: int
    freq: Frequency
    season: int

    @property
    def steps(self) -> int:
        return len(self.dates) - self.n_past

    def panel(self, sales: Sales, regressors: dict[str, Array]) -> Panel:
        past, lengths = self.sums[: self.n_past, : len(sales.dates)], np.diff(self.sums.indptr)
        values = past @ sales.values  # The period in which a series starts is not whole: NaN.
        means = {name: self.sums @ table / lengths[:, None] for name, table in regressors.items()}
        return Panel(
            values, list(sales.series.names), self.dates, lengths, self.freq, self.season, means
        )

    @property
    def first_open(self) -> int:
        """The first of the finest periods that lies in a future one of these."""
        if not self.steps:
            return int(self.sums.shape[1])
        return int(self.sums.indices[self.sums.indptr[self.n_past]])

    def so_far(self, sales: Sales) -> Array:
        """Return what has happened already in each future period."""
        return self.sums[self.n_past :, : len(sales.dates)] @ np.nan_to_num(sales.values)


def timelines(sales: Sales, grains: list[str], steps: int) -> list[Timeline]:
    """Return that of the table's own periods first. Others have only whole periods."""
    dates, own = sales.extended(steps), sales.grain
    same = sparse.eye_array(len(dates), format="csr")
    if own is None or not isinstance(dates, pd.DatetimeIndex):
        if grains:
            raise ValueError("grains= needs dates, not period numbers.")
        return [
            Timeline(
                "",
                dates,
                same,
                len(sales.dates),
                int(dates[-1] - dates[-2]) if len(dates) > 1 else 1,
                1,
            )
        ]
    given = sorted(
        {one.label: one for one in map(Grain.of, grains)}.values(), key=lambda one: one.length
    )
    if given and given[0].length < own.length:
        raise ValueError(f"The grain {given[0].label!r} is finer than freq. Drop it.")
    label = next((one.label for one in given if one.length == own.length), _word_for(own))
    result = [
        Timeline(label, dates, same, len(sales.dates), _frequency(own, dates), season_of(own))
    ]
    for grain in given:
        if grain.length > own.length:
            with silenced():
                sums = in_grains(dates, [grain.label])
            n_past = int(np.sum(sums.matrix.indices[sums.matrix.indptr[1:] - 1] < len(sales.dates)))
            result.append(
                Timeline(
                    grain.label,
                    sums.dates,
                    sums.matrix,
                    n_past,
                    _frequency(grain, sums.dates),
                    season_of(grain),
                )
            )
    return result


def _word_for(grain: Grain) -> str:
    words = map(Grain.of, ("hour", "day", "week", "month", "quarter", "year"))
    is_plain = grain.alias.rule_code != "B"
    return next(
        (word.label for word in words if word.length == grain.length and is_plain), grain.label
    )


def _frequency(grain: Grain, dates: pd.Index) -> Frequency:
    """Return what leads from each date to the next: an alias, or an offset where none does."""
    if len(dates) > 2 and (grain.months or grain.length.days == 7):
        wall = dates.tz_localize(None).to_numpy()  # Without the offset that made them.
        return pd.DatetimeIndex(wall, freq="infer").freqstr or grain.step
    return str(grain.alias.freqstr)
