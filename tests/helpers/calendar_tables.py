"""Long tables with a column of grains."""

import numpy as np
import pandas as pd

import reconcile as rc
from reconcile.tables import aggregate

OLS = rc.MinTReconciler(covariance="ols")
GRAINS = ["day", "week", "month"]


def rows(*parts):
    return pd.concat(
        [pd.DataFrame({"grain": g, "ds": pd.DatetimeIndex(ds), "f": f}) for g, ds, f in parts],
        ignore_index=True,
    )


def days(start, count, freq="D", **more):
    return pd.date_range(start, periods=count, freq=freq, **more)


def alone(table, reconciler=OLS, **settings):
    settings = {"grain": "grain", "target": None} | settings
    return rc.TableReconciler(reconciler, structure=None, **settings).fit_transform(table)["f"]


def history(rng, start="2023-01-02", n_days=455, structure="a * b"):
    keys = pd.DataFrame({"a": list("xxyyz"), "b": list("pqpqp")}).sample(4, random_state=rng)
    sales = keys.merge(pd.DataFrame({"ds": days(start, n_days)}), how="cross")
    sales["y"] = rng.poisson(20, len(sales))
    table = aggregate(sales, structure=structure, grains=GRAINS)
    shock = table.groupby(["grain", "ds"])["y"].transform(lambda own: rng.normal())
    return table.assign(f=table["y"] + np.sqrt(table["y"]) * (rng.normal(size=len(table)) + shock))


def ends_of(table):
    lengths = {
        "day": pd.DateOffset(days=1),
        "week": pd.DateOffset(days=7),
        "month": pd.DateOffset(months=1),
    }
    return pd.Series(
        [ds + lengths[grain] for ds, grain in zip(table["ds"], table["grain"], strict=True)],
        table.index,
    )
