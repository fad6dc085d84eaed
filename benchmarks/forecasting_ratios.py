"""Scripts, cost and cost per script, forecast together: a section of the accuracy benchmark.

They are compared with a forecast of each of the three, at each series, on its own.
"""

import warnings

import numpy as np
import pandas as pd

import reconcile as rc
from benchmarks import real_data
from benchmarks.checks import require
from benchmarks.pages import markdown_table

FORMULA = "group/drug * concession * type"
KEYS = ["group", "drug", "concession", "type"]
TARGETS = ["scripts", "cost"]
RATIO = "cost per script"
HORIZON = 12
N_ORIGINS = 3
COVERAGE = 0.8


def _prescriptions():
    table = pd.read_csv(real_data.FOLDER / "prescriptions/series.csv.gz", parse_dates=["date"])
    return table.rename(columns={"y": "scripts", "date": "ds"})


def _named(table):
    """Index a table of all series by each row's level, series and date."""
    level = table[KEYS].notna() @ 2 ** np.arange(len(KEYS))
    series = table[KEYS].astype(object).fillna("").agg("/".join, axis=1)
    return table.assign(level=level, series=series).set_index(["level", "series", "ds"])


def _ratio_alone(actuals):
    """Forecast each series' own history of cost per script."""
    history = actuals[RATIO].reset_index()
    forecaster = rc.ReconciledForecaster(
        reconciler=rc.BottomUpReconciler(), structure="series", freq="MS", target=RATIO
    )
    result = forecaster.fit(history.drop(columns="level")).predict(HORIZON)
    return result.dropna(subset="series").set_index(["series", "ds"])["base"]


def _origin(table, actuals, cutoff):
    """Return the columns of `predict` and the actuals, each with a column for every measure."""
    forecaster = rc.ReconciledForecaster(
        structure=FORMULA,
        freq="MS",
        target=TARGETS,
        ratios={RATIO: ("cost", "scripts")},
        coverage=COVERAGE,
    )
    result = _named(forecaster.fit(table[table["ds"] <= cutoff]).predict(HORIZON))
    result = result.drop(columns=KEYS).set_index("measure", append=True).unstack()
    alone = _ratio_alone(actuals[actuals.index.get_level_values("ds") <= cutoff])
    result["base", RATIO] = alone.reindex(result.index.droplevel("level")).to_numpy()
    return result.join(pd.concat({"actual": actuals}, axis=1))


def _gaps(forecasts):
    """Return how far scripts times cost per script lies from cost, as a share of cost."""
    forecasts = forecasts[(forecasts["scripts"] > 0) & (forecasts["cost"] > 0)]
    return (forecasts["scripts"] * forecasts[RATIO] / forecasts["cost"] - 1).abs()


def _record(tested, measure):
    own = tested.xs(measure, axis=1, level=1).assign(weight=1.0)
    if measure == RATIO:  # Otherwise the rarest drugs would decide.
        own["weight"] = tested["actual", "scripts"]
    own = own.dropna()
    squares = own[["forecast", "base"]].sub(own["actual"], axis=0) ** 2
    by_level = squares.mul(own["weight"], axis=0).groupby("level").sum()
    relative = np.sqrt(by_level["forecast"] / by_level["base"])
    is_covered = own["actual"].between(own["forecast-lo-80"], own["forecast-hi-80"])
    return {
        "Measure": measure,
        "Total": f"{relative.iloc[0]:.3f}",
        "Bottom": f"{relative.iloc[-1]:.3f}",
        "All levels": f"{np.exp(np.log(relative).mean()):.3f}",
        "80% intervals cover": f"{is_covered.mean():.0%}",
    }


def prescriptions():
    warnings.filterwarnings("ignore", ".* have stopped selling")
    table = _prescriptions()
    actuals = _named(rc.tables.aggregate(table, structure=FORMULA, target=TARGETS))[TARGETS]
    actuals[RATIO] = actuals["cost"] / actuals["scripts"].where(actuals["scripts"] > 0)
    cutoffs = np.unique(table["ds"])[-1 - HORIZON :: -HORIZON][:N_ORIGINS]
    tested = pd.concat(_origin(table, actuals, cutoff) for cutoff in cutoffs)

    require(_gaps(tested["forecast"]).max() < 1e-12, "the measures do not agree")
    has_no_scripts = tested["forecast", "scripts"] == 0
    require(not tested["forecast", "cost"][has_no_scripts].any(), "a cost has no scripts")
    sums = tested["forecast"][TARGETS].groupby(["ds", "level"]).sum()
    spread = sums.groupby("ds").agg(np.ptp) / sums.groupby("ds").mean()
    require(spread.max(axis=None) < 1e-12, "the levels do not add up")
    gaps = _gaps(tested["base"])
    return (
        f"{markdown_table([_record(tested, measure) for measure in [*TARGETS, RATIO]])}\n\n"
        f"On their own, scripts times cost per script misses cost by {gaps.median():.1%} in the "
        f"median row, and by over {gaps.quantile(0.9):.0%} in one of ten."
    )
