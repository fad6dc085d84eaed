"""Long tables by day, week and month, against the days alone."""

import numpy as np
import pandas as pd

import reconcile as rc
from benchmarks.checks import require, require_close
from benchmarks.measure import isolated, peak_gb, record, seconds, timed
from reconcile.datasets import make_m5

FORMULA = "state/store * category/department/item"


def _tables(grains):
    """A year of history, and 91 days ahead."""
    data = make_m5(n_residuals=365 + 52 + 12, n_forecasts=91 + 13 + 3)
    keys = data.hierarchy.node_table().iloc[:, 3:].astype("string").astype("category")
    parts = {"day": ("D", 365, 91, 1), "week": ("7D", 52, 13, 7), "month": ("MS", 12, 3, 30.3)}

    def long(start, errors, level, column):
        dates = [pd.date_range(start, periods=parts[g][column], freq=parts[g][0]) for g in grains]
        kind = np.repeat(np.arange(len(grains), dtype=np.int8), list(map(len, dates)))
        size = np.array([parts[grain][3] for grain in grains])[kind, None]
        table = keys.iloc[np.tile(np.arange(len(keys)), len(kind))].reset_index(drop=True)
        table["ds"] = np.concatenate(dates).repeat(len(keys))
        table["grain"] = pd.Categorical.from_codes(kind.repeat(len(keys)), grains)
        table["model"] = (errors[: len(kind)] * np.sqrt(size) + level * size).ravel()
        return table

    return long("2023-01-01", -data.residuals, 0, 1).assign(y=0.0), long(
        "2024-01-01", data.base - data.actual, data.actual.mean(axis=0), 2
    )


def _run(grains):
    past, base = _tables(grains)
    table = rc.TableReconciler(structure=FORMULA, grain="grain" if len(grains) > 1 else None)
    time, result = timed(lambda: table.fit(past).transform(base), 1)
    memory, is_total = peak_gb(), result[["state", "category"]].isna().all(axis=1)
    totals = result[is_total].groupby("grain", observed=True)["model"].sum()
    leaves = result.dropna().query("grain == 'day'")["model"].sum()
    require_close(totals.to_numpy(), np.full(len(grains), leaves))
    require(not np.allclose(result["model"], base["model"]), "nothing moved")
    return time, memory


def calendars():
    (days, _), (time, memory) = (isolated(_run, one) for one in (["day"], ["day", "week", "month"]))
    yield record(
        "`shr`, 42,840 series by day, week and month: a year of history, 91 days ahead",
        f"{seconds(time)}, {time / days:.1f} × the days alone; {memory:.2f} GB",
        "15 ×; 6 GB",
        time <= 15 * days and memory < 6,
    )


def forecaster():
    """All the time outside the base models' own calls counts as ours."""
    from statsforecast.models import AutoETS

    class Timed(AutoETS):
        def fit(self, y, X=None):
            return own(super().fit, y, X)

        def predict(self, h, X=None, level=None):
            return own(super().predict, h, X, level)

        def predict_in_sample(self, level=None):
            return own(super().predict_in_sample, level)

    def own(method, *arguments):
        time, result = timed(lambda: method(*arguments), 1)
        theirs.append(time)
        return result

    theirs, rng, dates = [], np.random.default_rng(0), pd.date_range("2023-01-01", periods=730)
    keys = pd.MultiIndex.from_product([range(13), range(38), dates], names=["store", "item", "ds"])
    sales = keys.to_frame(index=False).assign(y=rng.poisson(rng.gamma(2, 3, 13 * 38).repeat(730)))
    model = rc.ReconciledForecaster(Timed(7), structure="store * item", freq="D")
    time, result = timed(lambda: model.fit(sales).predict(28), 1)
    require(len(result) == 546 * 28 and len(theirs) >= 2 * 546, "a series was not forecast")
    share = 1 - sum(theirs) / time
    yield record(
        "`ReconciledForecaster` with `AutoETS`, 546 series: two years of days, 28 ahead",
        f"{share:.1%} of {seconds(time)} is ours",
        "10%",
        share < 0.1,
    )


CASES = [calendars, forecaster]
