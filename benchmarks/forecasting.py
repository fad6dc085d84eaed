"""The accuracy of `ReconciledForecaster` with its defaults, from sales to forecasts.

Losses are summed over a level's series, steps and origins, and divided by those of a rival. A
set's score is the geometric mean of those ratios over its levels.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.utils.parallel import Parallel, delayed

import reconcile as rc
from benchmarks import real_data
from benchmarks.intervals import outcome
from benchmarks.pages import markdown_table
from reconcile.tables import aggregate


class SalesSet(NamedTuple):
    """How a data set is forecast: its formula, its step, and how many steps ahead."""

    formula: str
    freq: str
    horizon: int

    @property
    def keys(self):
        return list(rc.hierarchy.formula_keys(self.formula))


EIGHT_SETS = {
    "walmart": SalesSet("type/store * dept", "W-FRI", 13),
    "beverages": SalesSet("agency * sku", "MS", 6),
    "prescriptions": SalesSet("group/drug * concession", "MS", 12),
    "unemployment": SalesSet("duration * state", "MS", 12),
    "tourism": SalesSet("state/zone * purpose", "MS", 12),
    "generation": SalesSet("kind/fuel/source", "D", 28),
    "pasta": SalesSet("brand/item", "D", 28),
    "m5_small": SalesSet("state/store * cat/dept/item", "D", 28),
}
HELD_OUT_SETS = {
    "ambulance": SalesSet("area/board * priority * nature", "D", 28),
    "wikipedia": SalesSet("access * language * group/network", "D", 28),
    "swiss_tourism": SalesSet("canton", "MS", 12),
}
SEASONS = {"D": 7, "MS": 12}
N_ORIGINS = 3
COVERAGES = [0.2, 0.4, 0.6, 0.8]
# The interval end that holds each quantile, by its percent.
QUANTILE_COLUMNS = {
    10: "forecast-lo-80",
    20: "forecast-lo-60",
    30: "forecast-lo-40",
    40: "forecast-lo-20",
    60: "forecast-hi-20",
    70: "forecast-hi-40",
    80: "forecast-hi-60",
    90: "forecast-hi-80",
}


def read_sales(name, keys):
    """Return a set's long table, summed to `keys`, which are text, with `date` and `y`."""
    file = "series.csv.gz"
    if name == "tourism":
        file = "nights.csv.gz"
    table = pd.read_csv(real_data.FOLDER / name / file, dtype=dict.fromkeys(keys, str))
    table = table.rename(columns={"month": "date", "nights": "y"})
    table["date"] = pd.to_datetime(table["date"])
    return table.groupby([*keys, "date"], as_index=False)["y"].sum()


def read_rivals(name):
    """Return the stored forecasts of other models, with `y`, for every series at three origins."""
    return pd.read_parquet(real_data.FOLDER / name / "forecasts.parquet")


def _seasonal_naive_rivals(sales, settings):
    """Return a table like that of `read_rivals`, with `naive` alone, at the last three origins."""
    series = aggregate(sales.rename(columns={"date": "ds"}), structure=settings.formula, fill=True)
    series = series.rename(columns={"ds": "date"})
    values = series.pivot(index="date", columns="unique_id", values="y").fillna(0)
    keys = series[["unique_id", *settings.keys]].drop_duplicates("unique_id")
    season = SEASONS[settings.freq]
    steps = np.arange(settings.horizon)
    origins = []
    for n_past in len(values) - settings.horizon * np.arange(1, N_ORIGINS + 1):
        actual = values.iloc[n_past + steps]
        naive = values.iloc[n_past - season + steps % season].set_axis(actual.index)
        origin = pd.DataFrame({"y": actual.unstack(), "naive": naive.unstack()}).reset_index()
        origins.append(origin.assign(first=values.index[0], cutoff=values.index[n_past - 1]))
    return pd.concat(origins).merge(keys, on="unique_id")


def _default_model(settings):
    return rc.ReconciledForecaster(
        structure=settings.formula, freq=settings.freq, time="date", coverage=COVERAGES
    )


def beside_rivals(model, sales, rivals, settings):
    """Return `rivals` with a model's forecasts from the same histories, and each row's level."""
    origins = []
    for first, cutoff in rivals[["first", "cutoff"]].drop_duplicates().itertuples(index=False):
        history = sales[sales["date"].between(first, cutoff)]
        with warnings.catch_warnings(action="ignore"):
            ahead = model.fit(history).predict(settings.horizon)
        origins.append(ahead.assign(cutoff=cutoff))
    as_text = dict.fromkeys(settings.keys, "string")
    table = rivals.astype(as_text).merge(
        pd.concat(origins).astype(as_text),
        how="left",
        on=[*settings.keys, "cutoff", "date"],
        validate="one_to_one",
    )
    if table["forecast"].isna().any():
        raise AssertionError(f"A series of {settings.formula} was not forecast.")
    has_key = table[settings.keys].notna()
    table["level"] = has_key.groupby(settings.keys).ngroup()
    table["is_upper"] = ~has_key.all(axis=1)
    return table


def _relative(losses, rival_losses, levels):
    """Return the geometric mean over levels of the ratio of summed losses."""
    return gmean(losses.groupby(levels).sum() / rival_losses.groupby(levels).sum())


def squared_error(table, model, rival):
    errors = table[model] - table["y"]
    rival_errors = table[rival] - table["y"]
    return _relative(errors**2, rival_errors**2, table["level"])


def _pinball_losses(table, columns):
    """Return each row's loss, summed over the quantiles that `columns` names by percent."""
    losses = 0
    for percent, column in columns.items():
        errors = table["y"] - table[column]
        losses = losses + errors * (percent / 100 - (errors < 0))
    return losses


def _upper_coverage(table):
    upper = table[table["is_upper"]]
    return upper["y"].between(upper["forecast-lo-80"], upper["forecast-hi-80"]).mean()


def _scores_against_ets(name):
    settings = EIGHT_SETS[name]
    table = beside_rivals(
        _default_model(settings), read_sales(name, settings.keys), read_rivals(name), settings
    )
    chronos_columns = {percent: f"q{percent}" for percent in QUANTILE_COLUMNS}
    our_losses = _pinball_losses(table, QUANTILE_COLUMNS)
    chronos_losses = _pinball_losses(table, chronos_columns)
    return {
        "`AutoETS`": 1.0,
        "Seasonal naive": squared_error(table, "naive", "ets"),
        "Unreconciled": squared_error(table, "base", "ets"),
        "Reconciled": squared_error(table, "forecast", "ets"),
        "Pinball loss": _relative(our_losses, chronos_losses, table["level"]),
        "80% coverage": _upper_coverage(table),
    }


def _scores_against_naive(name):
    settings = HELD_OUT_SETS[name]
    sales = read_sales(name, settings.keys)
    table = beside_rivals(
        _default_model(settings), sales, _seasonal_naive_rivals(sales, settings), settings
    )
    return {
        "Unreconciled": squared_error(table, "base", "naive"),
        "Reconciled": squared_error(table, "forecast", "naive"),
        "80% coverage": _upper_coverage(table),
    }


def _score_sets(score, sets):
    """Return a frame with a row for each set, and a column for each figure."""
    return pd.DataFrame(Parallel(-1)(delayed(score)(name) for name in sets), index=list(sets))


def _as_markdown(scores, sets):
    """Return the table of the docs, with a last row of geometric means."""
    ratios = scores.drop(columns="80% coverage")
    records = []
    for name, settings in sets.items():
        record = {
            "Set": name,
            "Structure": f"`{settings.formula}`",
            "Ahead": f"{settings.horizon} × `{settings.freq}`",
        }
        record.update(ratios.loc[name].map("{:.3f}".format))
        record["80% coverage"] = f"{scores.loc[name, '80% coverage']:.1%}"
        records.append(record)
    records.append({"Set": "**all**", **ratios.apply(gmean).map("{:.3f}".format)})
    return markdown_table(records)


def _print_targets(scores):
    error = gmean(scores["Reconciled"])
    print(f"Squared error {error:.3f} of AutoETS's, at most 0.67: {outcome(error <= 0.67)}")

    to_better_rival = scores["Reconciled"] / scores["Seasonal naive"].clip(upper=1)
    worst = to_better_rival.max()
    print(
        f"The worst set, {to_better_rival.idxmax()}, has {worst:.3f} of the better rival's, "
        f"at most 1.05: {outcome(worst <= 1.05)}"
    )

    n_covered = scores["80% coverage"].between(0.72, 0.88).sum()
    print(f"Coverage of 72% to 88% on {n_covered} sets, at least 6: {outcome(n_covered >= 6)}")

    pinball = gmean(scores["Pinball loss"])
    print(f"Pinball loss {pinball:.3f} of Chronos', at most 1: {outcome(pinball <= 1)}\n")


def eight_sets():
    """Return the table against stored rivals, and print whether each target is met."""
    scores = _score_sets(_scores_against_ets, EIGHT_SETS)
    _print_targets(scores)
    return _as_markdown(scores, EIGHT_SETS)


def held_out_sets():
    """Return the table of the sets that played no part in the design."""
    return _as_markdown(_score_sets(_scores_against_naive, HELD_OUT_SETS), HELD_OUT_SETS)
