"""How often the last period of a real history is doubted: as it is, and once it is spoilt.

Each set is cut at many dates. Only the history is settled, since no model bears on the check.
"""

import warnings
from dataclasses import replace

import numpy as np

from benchmarks.forecasting import EIGHT_SETS, read_sales
from benchmarks.pages import markdown_table
from reconcile import forecasting
from reconcile._reading import history_schema

N_CUTS = 100
FEWEST_PERIODS = 24
FACTORS = {"Clean": 1, "Zeros": 0, "A third": 1 / 3, "Half": 0.5, "Double": 2, "× 100": 100}


def is_doubted(sales, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecasting.settle(sales, options)
    return any(getattr(warning.message, "kind", "") == "surprise" for warning in caught)


def rates(name, design):
    """Return the share of cuts that get a warning, for each factor on the last period."""
    table = read_sales(name, design.keys)
    options = forecasting.ForecastOptions(freq=design.freq)
    schema = history_schema(design.formula, list(table), "date", "unique_id", None)
    sales = forecasting.read_sales(table, schema, options)
    ends = np.flatnonzero(sales.has_row.any(axis=1))[FEWEST_PERIODS:]
    outcomes = []
    for end in np.unique(ends[np.linspace(0, len(ends) - 1, N_CUTS).astype(int)]):
        history = sales.until(end + 1)
        row = []
        for factor in FACTORS.values():
            bottom = history.bottom.copy()
            bottom[-1] *= factor
            row.append(is_doubted(replace(history, bottom=bottom), options))
        outcomes.append(row)
    return np.mean(outcomes, axis=0)


def last_periods(sets=EIGHT_SETS):
    by_set = {name: rates(name, design) for name, design in sets.items()}
    by_set["Mean"] = np.mean(list(by_set.values()), axis=0)
    return markdown_table(
        [
            {"Set": name}
            | {case: f"{share:.1%}" for case, share in zip(FACTORS, shares, strict=True)}
            for name, shares in by_set.items()
        ]
    )
