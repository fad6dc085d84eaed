"""`ReconciledForecaster` from sales to forecasts, against `AutoETS` and pandas' groupby."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor

import reconcile as rc
from benchmarks import forecasting, real_data
from benchmarks.checks import require, require_close
from benchmarks.measure import PeakWithWorkers, isolated, record, seconds, timed
from reconcile.datasets import make_m5_hierarchy

FORMULA = "state/store * category/department/item"
PLACE_KEYS = ["state", "store"]
PRODUCT_KEYS = ["category", "department", "item"]
KEYS = PLACE_KEYS + PRODUCT_KEYS
N_ITEMS = 3049  # 42,840 series.
N_ITEMS_OF_A_TENTH = 295  # 4,284 series.
N_DAYS = 730
HORIZON = 28
WEEKLY_PATTERN = np.array([0.9, 0.85, 0.85, 0.9, 1.0, 1.25, 1.25])


class Run(NamedTuple):
    """The seconds that each call took, and the peak GB of the process and its workers."""

    fit: float
    predict: float
    memory: float
    update: float | None

    @property
    def time(self):
        return self.fit + self.predict


def _long_table(keys, dates, values):
    """Return a row for each series and date, from `values` of shape (n_series, n_dates)."""
    columns = {key: keys[key].array.repeat(len(dates)) for key in KEYS}
    columns["ds"] = np.tile(dates, len(keys))
    columns["y"] = values.ravel().astype(float)
    return pd.DataFrame(columns, copy=False)


def _sales(n_items):
    """Return tables of the history and of the next day: counts, with categorical keys.

    They have a weekly pattern, and a fifth of the series sell nothing until a launch.
    """
    hierarchy = make_m5_hierarchy(n_items)
    keys = hierarchy.node_table().iloc[hierarchy.bottom][KEYS].astype(str).astype("category")
    dates = pd.date_range("2023-01-01", periods=N_DAYS + 1)
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-0.5, 1.2, (len(keys), 1))
    counts = rng.poisson(rates * WEEKLY_PATTERN[dates.day_of_week])
    launches = rng.integers(N_DAYS - HORIZON, size=(len(keys), 1))
    is_late = rng.random((len(keys), 1)) < 0.2
    counts[is_late & (np.arange(len(dates)) < launches)] = 0
    history = _long_table(keys, dates[:-1], counts[:, :-1])
    next_day = _long_table(keys, dates[-1:], counts[:, -1:])
    return history, next_day


def _time_groupbys():
    """Return the seconds that pandas takes to sum the large table to each of its 12 levels."""
    sales, _ = _sales(N_ITEMS)

    def sum_levels():
        for n_places in range(len(PLACE_KEYS) + 1):
            for n_products in range(len(PRODUCT_KEYS) + 1):
                by = [*PLACE_KEYS[:n_places], *PRODUCT_KEYS[:n_products], "ds"]
                sales.groupby(by, observed=True)["y"].sum()

    return timed(sum_levels, 1)[0]


@cache
def _groupby_time():
    return isolated(_time_groupbys)


def _require_forecasts(ahead, keys, n_series):
    """Check that every series has its forecasts, and that the bottom ones sum to the total."""
    require(ahead["forecast"].count() == n_series * HORIZON, "a series was not forecast")
    has_key = ahead[keys].notna()
    total = ahead.loc[~has_key.any(axis=1), "forecast"].sum()
    require_close(ahead.loc[has_key.all(axis=1), "forecast"].sum(), total)


def _run(n_items, forecaster=None, coverage=None, with_update=False):
    """Fit and predict on generated sales. It is meant for a process of its own."""
    warnings.simplefilter("ignore", rc.exceptions.ReconcileWarning)
    sales, next_day = _sales(n_items)
    model = rc.ReconciledForecaster(forecaster, structure=FORMULA, freq="D", coverage=coverage)
    try:
        with PeakWithWorkers() as peak:
            fit_time, _ = timed(lambda: model.fit(sales), 1)
            predict_time, ahead = timed(lambda: model.predict(HORIZON), 1)
        _require_forecasts(ahead, KEYS, make_m5_hierarchy(n_items).n_nodes)
        update_time = None
        if with_update:
            update_time, _ = timed(lambda: model.update(next_day), 1)
            require(model.predict(1)["ds"].min() > next_day["ds"].max(), "the day was not added")
    finally:
        # This process cannot end while joblib's idle workers wait for more.
        get_reusable_executor(reuse=True).shutdown()
    return Run(fit_time, predict_time, peak.gb, update_time)


def against_auto_ets():
    """The real m5_small, on the history of its last scored origin."""
    from statsforecast.models import AutoETS

    if not real_data.FOLDER.is_dir():
        yield record("m5_small against `AutoETS`", "not run: set `RECONCILE_DATA`")
        return
    settings = forecasting.EIGHT_SETS["m5_small"]
    first, cutoff = forecasting.read_rivals("m5_small")[["first", "cutoff"]].max()
    sales = forecasting.read_sales("m5_small", settings.keys)
    sales = sales[sales["date"].between(first, cutoff)]

    def time_of(forecaster, repeats):
        model = rc.ReconciledForecaster(
            forecaster, structure=settings.formula, freq="D", time="date"
        )
        with warnings.catch_warnings(action="ignore"):
            time, ahead = timed(lambda: model.fit(sales).predict(HORIZON), repeats)
        _require_forecasts(ahead, settings.keys, 546)
        return time

    ours = time_of(None, 3)
    theirs = time_of(AutoETS(season_length=7), 1)
    yield record(
        f"m5_small, 546 series × {sales['date'].nunique():,} days",
        f"{seconds(ours)}, {theirs / ours:.0f} × as fast as with `AutoETS` ({seconds(theirs)})",
        "50 ×",
        theirs >= 50 * ours,
    )


def large_retailer():
    """The default model at M5's size: alone, with intervals, at a tenth, and in an update."""
    groupbys = _groupby_time()
    full = isolated(_run, N_ITEMS, None, None, True)
    yield record(
        "42,840 series × 730 days",
        f"{seconds(full.time)}, {full.time / groupbys:.1f} × the groupbys ({seconds(groupbys)}); "
        f"`predict` is {seconds(full.predict)} of it",
        "4 ×",
        full.time <= 4 * groupbys,
    )
    yield record("the same, memory", f"{full.memory:.2f} GB", "4 GB", full.memory <= 4)
    yield record(
        "`update` with one more day",
        f"{seconds(full.update)}, {full.update / full.fit:.2f} × the fit",
    )
    with_intervals = isolated(_run, N_ITEMS, None, 0.9)
    yield record(
        "42,840 series with 90% intervals",
        f"{seconds(with_intervals.time)}, {with_intervals.time / full.time:.2f} × the time "
        f"without; {with_intervals.memory:.2f} GB",
        "2 ×",
        with_intervals.time <= 2 * full.time,
    )
    tenth = isolated(_run, N_ITEMS_OF_A_TENTH)
    yield record(
        "a tenth of the series: 4,284",
        f"{seconds(tenth.time)}; all of them take {full.time / tenth.time:.1f} × that",
        "12 ×",
        full.time <= 12 * tenth.time,
    )


def large_retailer_with_naive():
    """A model that costs almost nothing, so that the time is that of everything around it."""
    from statsforecast.models import Naive

    groupbys = _groupby_time()
    run = isolated(_run, N_ITEMS, Naive())
    yield record(
        "42,840 series with statsforecast's `Naive`",
        f"{seconds(run.time)}, {run.time / groupbys:.1f} × the groupbys ({seconds(groupbys)}); "
        f"{run.memory:.2f} GB",
        "4 GB",
        run.memory <= 4,
    )


CASES = [large_retailer, against_auto_ets, large_retailer_with_naive]
