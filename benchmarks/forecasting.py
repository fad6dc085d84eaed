"""`ReconciledForecaster` against AutoETS and hierarchicalforecast's `mint_shrink`."""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.utils.parallel import Parallel, delayed

import reconcile as rc
from benchmarks import real_data
from benchmarks.intervals import outcome
from benchmarks.pages import markdown_table
from reconcile.tables import aggregate

# The formula, and the step. The slow sets use their upper levels, and the daily ones three years.
SETS = {
    "m5_small": ("state * cat/dept", "D"),
    "pasta": ("brand", "D"),
    "generation": ("kind/fuel/source", "D"),
    "unemployment": ("duration * state", "MS"),
    "tourism": ("state * purpose", "MS"),
    "ambulance": ("area/board * priority", "D"),
    "wikipedia": ("access * language", "D"),
    "swiss_tourism": ("canton", "MS"),
}
UNSEEN = ("ambulance", "wikipedia", "swiss_tourism")
STEPS = {"D": (56, 7, ["week", "month"], 1095), "MS": (12, 12, ["quarter", "year"], 240)}
COVERAGES = [0.1, 0.3, 0.5, 0.7, 0.9]
N_ORIGINS = 3


def sales(name):
    formula, _ = SETS[name]
    file = "nights.csv.gz" if name == "tourism" else "series.csv.gz"
    table = pd.read_csv(real_data.FOLDER / name / file).rename(
        columns={"month": "date", "nights": "y"}
    )
    keys = rc.hierarchy.formula_keys(formula)
    return (
        table.assign(ds=pd.to_datetime(table["date"]))
        .groupby([*keys, "ds"], as_index=False)["y"]
        .sum()
    )


def usual_recipe(series, hierarchy, freq, h, season):
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    levels, names = [round(100 * one) for one in COVERAGES], np.array(hierarchy.names)
    models = StatsForecast([AutoETS(season_length=season)], freq)
    base = models.forecast(h, series[["unique_id", "ds", "y"]], level=levels, fitted=True)
    summing = pd.DataFrame(hierarchy.summing_matrix.toarray(), columns=names[hierarchy.bottom])
    summing.insert(0, "unique_id", names)
    tags = {level: names[at] for level, at in hierarchy.levels.items()}
    result = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        base, tags, summing, models.forecast_fitted_values(), level=levels
    )
    name = "AutoETS/MinTrace_method-mint_shrink"
    return result.rename(columns=lambda column: column.replace(name, "usual"))


def forecasts(name):
    (formula, freq), table, parts = SETS[name], sales(name), []
    h, season, grains, length = STEPS[freq]
    hierarchy, series = (
        rc.CrossSectionalHierarchy.from_keys(table, formula),
        aggregate(table, structure=formula, fill=True),
    )
    keys, dates = rc.hierarchy.formula_keys(formula), np.sort(series["ds"].unique())
    for cut in len(dates) - h * np.arange(1, N_ORIGINS + 1):
        window = dates[max(cut - length, 0)], dates[cut - 1]
        past = series[series["ds"].between(*window)]
        ours = rc.ReconciledForecaster(
            structure=formula, freq=freq, grains=grains, coverage=COVERAGES
        )
        result = ours.fit(past.dropna(subset=keys).drop(columns="unique_id")).predict(h)
        result = result[result["grain"] == result["grain"][0]].merge(series)
        parts.append(result.merge(usual_recipe(past, hierarchy, freq, h, season)))
    table = pd.concat(parts)
    return table.assign(
        level=table["unique_id"].map(hierarchy.node_table().set_index("name")["level"])
    )


def losses(table, model):
    ends = {
        (1 + sign * one) / 2: table["y"] - table[f"{model}-{end}-{100 * one:g}"]
        for one in COVERAGES
        for sign, end in ((-1, "lo"), (1, "hi"))
    }
    pinball = sum(errors * (share - (errors < 0)) for share, errors in ends.items())
    return (
        pd.DataFrame({"squared": (table[model] - table["y"]) ** 2, "pinball": pinball})
        .groupby(table["level"].to_numpy())
        .sum()
    )


def scores(name):
    with warnings.catch_warnings(action="ignore"):
        table = forecasts(name)
    ours, usual = (
        gmean(losses(table, model) / losses(table, "AutoETS")) for model in ("forecast", "usual")
    )
    covered = [
        table["y"].between(table[f"{model}-lo-90"], table[f"{model}-hi-90"]).mean()
        for model in ("forecast", "usual")
    ]
    return [ours[0], usual[0], ours[1], usual[1], *covered]


def against_the_usual_recipe():
    each = dict(zip(SETS, Parallel(-1)(delayed(scores)(name) for name in SETS), strict=True))
    for label, names in (
        ("the five", SETS.keys() - UNSEEN),
        ("the other three", UNSEEN),
        ("all", SETS),
    ):
        each[f"**{label}**"] = gmean([each[name] for name in names])
    return markdown_table(
        [
            {
                "Set": name,
                "Structure": f"`{SETS[name][0]}`" if name in SETS else "",
                "Squared error": f"{own[0]:.3f} ({own[1]:.3f})",
                "Pinball loss": f"{own[2]:.3f} ({own[3]:.3f})",
                "90% coverage": f"{own[4]:.0%} ({own[5]:.0%})",
                "3% less error": outcome(own[0] <= 0.97 * own[1]),
            }
            for name, own in each.items()
        ]
    )
