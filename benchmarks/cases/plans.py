"""What a plan adds to a forecast of 42,840 series over 28 days."""

import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import reconcile as rc
from benchmarks.cases.from_sales import FORMULA, HORIZON, KEYS, N_ITEMS, _sales
from benchmarks.checks import require, require_close
from benchmarks.measure import record
from reconcile.exceptions import InfeasibleError

N_OVERRIDES = 1000


def _cpu_seconds(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def _wanted(free, rng):
    """Return figures that add up: each bottom forecast changed by chance, and summed."""
    hierarchy = rc.CrossSectionalHierarchy.from_keys(free[KEYS].dropna(), FORMULA)
    bottom = free["forecast"].to_numpy().reshape(-1, HORIZON)[hierarchy.bottom]
    factors = rng.lognormal(0.0, 0.3, bottom.shape)
    return free.assign(plan=hierarchy.aggregate(((bottom + 0.01) * factors).T).T.ravel())


def _plans(free):
    """Yield the name of each plan, and its rows."""
    rng = np.random.default_rng(0)
    wanted = _wanted(free, rng)
    yield "1,000 overrides, on any series", wanted.sample(N_OVERRIDES, random_state=0)

    level = wanted[KEYS].notna() @ 2 ** np.arange(len(KEYS))
    weights = 1 / level.map(level.value_counts())
    crossed = wanted.iloc[rng.choice(len(wanted), N_OVERRIDES, False, weights / weights.sum())]
    yield "1,000, as many from each of the 12 levels", crossed

    stores = wanted[wanted["store"].notna() & wanted["category"].isna()]
    weeks = stores.assign(ds=stores["ds"].dt.to_period("W").dt.start_time, grain="week")
    weeks = weeks.groupby([*KEYS[:2], "ds", "grain"], observed=True)["plan"].agg(["sum", "size"])
    weeks = weeks.query("size == 7").rename(columns={"sum": "plan"}).reset_index()
    with_weeks = pd.concat([crossed, weeks], ignore_index=True)
    yield "the same, and each store's weeks", with_weeks[crossed.columns.union(["grain"])]


def _require_met(result, plan):
    if "grain" in plan:
        plan = plan[plan["grain"].isna()]
    require(result["forecast"].min() >= 0, "a forecast is negative")
    met = plan[[*KEYS, "ds", "plan"]].merge(result, on=[*KEYS, "ds"])
    require(len(met) == len(plan), "an override has no row")
    require_close(met["forecast"], met["plan"])
    has_key = result[KEYS].notna()
    total = result.loc[~has_key.any(axis=1), "forecast"].sum()
    require_close(result.loc[has_key.all(axis=1), "forecast"].sum(), total)


def _refusal(forecaster, plan):
    try:
        forecaster.predict(HORIZON, plan, fixed="plan", spread="size")
    except InfeasibleError as error:
        return error.rows
    raise AssertionError("a contradiction was not refused")


def _records(forecaster, free):
    """Yield the name of each plan, and the seconds that `predict` takes with it."""
    for name, plan in _plans(free):
        meet = partial(forecaster.predict, HORIZON, plan, fixed="plan", spread="size")
        seconds, result = _cpu_seconds(meet)
        _require_met(result, plan)
        yield name, seconds
    mistyped = plan.copy()
    mistyped.loc[mistyped.index[-1], "plan"] *= 100
    seconds, rows = _cpu_seconds(partial(_refusal, forecaster, mistyped))
    require(len(plan) - 1 in rows, "the mistyped row was not named")
    yield "the same, refused for one mistyped week", seconds


def planned():
    warnings.filterwarnings("ignore", ".*(have stopped selling|lie above their intervals)")
    forecaster = rc.ReconciledForecaster(structure=FORMULA, freq="D", coverage=0.9, n_jobs=1)
    forecaster.fit(_sales(N_ITEMS)[0])
    # Reconciling varies from run to run by more than a plan takes, so it is done once and reused.
    (outlook,) = forecaster._fitted.look_ahead(HORIZON, forecaster._options()).of_target.values()
    with mock.patch("reconcile.forecasting._outlook.predict", return_value=outlook.reconciled):
        for name, seconds in _records(forecaster, forecaster.predict(HORIZON)):
            yield record(name, f"{seconds:.1f} s")


CASES = [planned]
