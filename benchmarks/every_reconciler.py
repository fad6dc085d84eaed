"""Every reconciler, with its defaults, on the five sets."""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import gmean

import reconcile as rc
from benchmarks import real_data
from benchmarks.pages import markdown_table
from reconcile.probabilistic import ScoreOptimalReconciler

ACROSS_SERIES = {
    "`AutoReconciler`": rc.AutoReconciler,
    **{
        f"MinT, `{name}`": lambda series, name=name: rc.MinTReconciler(series, name)
        for name in ("shr", "wls", "struc", "ols")
    },
    "mean of `shr` and `wls`": lambda series: rc.AverageReconciler(
        [rc.MinTReconciler(series), rc.MinTReconciler(series, "wls")]
    ),
    "bias correction, then `shr`": lambda series: rc.ReconcilerPipeline(
        [("bias", rc.BiasCorrector()), ("mint", rc.MinTReconciler(series))]
    ),
    "convex, Huber": lambda series: rc.ConvexReconciler(series, loss="huber"),
    "ERM": rc.ERMReconciler,
    "score-optimal": lambda series: ScoreOptimalReconciler(series, random_state=0),
    "level-conditional": rc.LevelConditionalReconciler,
    "bottom-up": rc.BottomUpReconciler,
    "middle-out": rc.MiddleOutReconciler,
    "top-down": rc.TopDownReconciler,
    "top-down, past shares": lambda series: rc.TopDownReconciler(series, "of_averages"),
}
ACROSS_TIME_TOO = {"two-step": rc.TwoStepReconciler, "iterative": rc.IterativeReconciler}


def past_actuals(name, series, origins):
    """Return the actuals that each origin's residuals belong to."""
    file, formula, _ = real_data.FIVE_SETS[name]
    table = pd.read_csv(real_data.FOLDER / name / file)
    table = table.rename(columns={"month": "date", "nights": "y"})
    keys = rc.hierarchy.formula_keys(formula)
    wide = table.pivot_table("y", keys, "date", "sum", fill_value=0.0)
    wide.columns = pd.to_datetime(wide.columns)
    if (wide.columns[1] - wide.columns[0]).days == 1:
        wide = wide.reindex(columns=pd.date_range(*wide.columns[[0, -1]]), fill_value=0.0)
    names = ["/".join(f"{k}={v}" for k, v in zip(keys, own, strict=True)) for own in wide.index]
    values = series.aggregate(pd.DataFrame(wide.to_numpy().T, columns=names)).to_numpy()
    ends = np.load(real_data.FOLDER / name / "origins.npz")["ends"]
    for end, origin in zip(ends, origins, strict=True):
        np.testing.assert_allclose(values[end], origin.actual[0], 1e-4, 1e-3)
        yield values[end - len(origin.residuals) : end]


def scores(name):
    series, origins = real_data.rolling(name)
    pasts = list(zip(origins, past_actuals(name, series, origins), strict=True))
    for label, make in ACROSS_SERIES.items():
        results = [make(series).fit(y - one.residuals, y).transform(one.base) for one, y in pasts]
        yield label, real_data.level_score(series, origins, results)
    both, origins = real_data.rolling(name, "cross-temporal")
    for label, make in ACROSS_TIME_TOO.items():
        results = [make(both).fit(one.residuals).transform(one.base) for one in origins]
        yield f"{label}, across time too", real_data.level_score(both, origins, results)


def five_sets():
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame({name: dict(scores(name)) for name in real_data.FIVE_SETS})
    table["All"] = gmean(table, axis=1)
    return markdown_table(
        [
            {"Reconciler": label} | {name: f"{score:.3f}" for name, score in row.items()}
            for label, row in table.sort_values("All").iterrows()
        ]
    )
