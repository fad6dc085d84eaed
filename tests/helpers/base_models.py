"""Functions that serve as a forecaster's model. Stored pickles name them, so they stay here."""

import numpy as np
import pandas as pd


def median(table, h, freq):
    """Forecast the median of each series' last nine values."""
    ends = table.groupby("unique_id").agg(
        ds=("ds", "max"), median=("y", lambda values: values[-9:].median())
    )
    return pd.concat(
        pd.DataFrame(
            {
                "unique_id": name,
                "ds": pd.date_range(row["ds"], periods=h + 1, freq=freq)[1:],
                "f": row["median"],
            }
        )
        for name, row in ends.iterrows()
    )


def _next_dates(last, h, freq):
    if isinstance(freq, int):
        return last + freq * np.arange(1, h + 1)
    return pd.date_range(last, periods=h + 1, freq=freq)[1:]


def _forecast_each(table, h, freq, columns_for):
    """Return a long table with the columns that `columns_for(name, rows)` gives each series."""
    parts = []
    for name, rows in table.groupby("unique_id"):
        dates = _next_dates(rows["ds"].max(), h, freq)
        parts.append(pd.DataFrame({"unique_id": name, "ds": dates, **columns_for(name, rows)}))
    return pd.concat(parts)


def drifting_median(table, h, freq):
    """Forecast a recent median that grows with each step, for dates or period numbers."""

    def columns_for(name, rows):
        return {"f": np.median(rows["y"].to_numpy()[-5:]) + 0.1 * np.arange(h)}

    return _forecast_each(table, h, freq, columns_for)


def two_models_with_intervals(table, h, freq):
    """Forecast the last value and a median, the latter with an 80% interval."""

    def columns_for(name, rows):
        values = rows["y"].to_numpy()
        centre = np.median(values[-7:])
        reach = 1 + values[-7:].std()
        return {
            "last": values[-1],
            "median": centre,
            "median-lo-80": centre - reach,
            "median-hi-80": centre + reach,
        }

    return _forecast_each(table, h, freq, columns_for)


def median_with_offers(table, h, freq, X_df):
    """Forecast a recent median, raised by half where the regressor "offer" is 1."""

    def columns_for(name, rows):
        offers = X_df["offer"].to_numpy()[X_df["unique_id"] == name]
        return {"f": np.median(rows["y"].to_numpy()[-5:]) * (1 + offers / 2)}

    return _forecast_each(table, h, freq, columns_for)
