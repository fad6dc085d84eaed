"""Four base models through `ReconciledForecaster`, scored as in `benchmarks.forecasting`."""

import time
import warnings

import pandas as pd
from scipy.stats import gmean

import reconcile as rc
from benchmarks.forecasting import (
    EIGHT_SETS,
    SEASONS,
    beside_rivals,
    read_rivals,
    read_sales,
    squared_error,
)
from benchmarks.intervals import outcome
from benchmarks.pages import markdown_table

# The mean of Chronos-2's deciles, and that weighted by their widths, from separate code.
# walmart and m5_small are left out, since AutoETS and Chronos-2 take many minutes on each.
CHRONOS_FIGURES = {
    "beverages": (0.840, 0.830),
    "prescriptions": (0.874, 0.866),
    "unemployment": (1.703, 1.053),
    "tourism": (1.120, 1.077),
    "generation": (0.858, 0.846),
    "pasta": (0.606, 0.561),
}
ALLOWED_EXCESS = 1.03


def smoother(freq):
    return None


def auto_ets(freq):
    from statsforecast.models import AutoETS

    return AutoETS(season_length=SEASONS[freq])


def light_gbm(freq):
    """Return a plain global model, which is not tuned."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.target_transforms import LocalStandardScaler

    season = SEASONS[freq]
    return MLForecast(
        LGBMRegressor(n_jobs=1, random_state=0, verbosity=-1),
        freq,
        lags=[1, 2, 3, season],
        lag_transforms={1: [RollingMean(season), RollingMean(4 * season, min_samples=1)]},
        date_features=["day_of_week" if freq == "D" else "month"],
        target_transforms=[LocalStandardScaler()],
    )


def chronos_2(freq):
    import torch
    from chronos import BaseChronosPipeline

    torch.set_num_threads(1)
    return BaseChronosPipeline.from_pretrained("amazon/chronos-2")


MODELS = {
    "`Smoother`": smoother,
    "`AutoETS`": auto_ets,
    "LightGBM": light_gbm,
    "Chronos-2": chronos_2,
}


def scores_of(label, name):
    """Return one model's errors on one set, and the processor's seconds for each origin."""
    settings = EIGHT_SETS[name]
    sales = read_sales(name, settings.keys)
    rivals = read_rivals(name)
    with warnings.catch_warnings(action="ignore"):
        model = rc.ReconciledForecaster(
            MODELS[label](settings.freq),
            structure=settings.formula,
            freq=settings.freq,
            time="date",
        )
    start = time.process_time()
    table = beside_rivals(model, sales, rivals, settings)
    return {
        "base": squared_error(table, "base", "ets"),
        "forecast": squared_error(table, "forecast", "ets"),
        "seconds": (time.process_time() - start) / rivals["cutoff"].nunique(),
    }


def as_markdown(scores_by_model):
    """Return a row for each model, from a frame for each with a row for each set."""
    records = []
    for label, scores in scores_by_model.items():
        record = {"Model": label}
        for name, row in scores.iterrows():
            record[name] = f"{row['base']:.3f} → {row['forecast']:.3f}"
        record["**all**"] = f"{gmean(scores['base']):.3f} → {gmean(scores['forecast']):.3f}"
        record["Seconds"] = f"{scores['seconds'].sum():.0f}"
        records.append(record)
    return markdown_table(records)


def print_target(chronos):
    excess = (
        chronos[["base", "forecast"]] / pd.DataFrame(CHRONOS_FIGURES, index=["base", "forecast"]).T
    )
    worst = excess.max(axis=None)
    print(
        f"Chronos-2 has at most {worst:.3f} of its reference figures, at most {ALLOWED_EXCESS}: "
        f"{outcome(worst <= ALLOWED_EXCESS)}\n"
    )


def four_models():
    """Return the table of the docs, and print whether Chronos-2 matches its reference."""
    scores_by_model = {
        label: pd.DataFrame({name: scores_of(label, name) for name in CHRONOS_FIGURES}).T
        for label in MODELS
    }
    print_target(scores_by_model["Chronos-2"])
    return as_markdown(scores_by_model)
