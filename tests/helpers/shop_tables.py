"""Long tables of shops, mostly with T = A + B, and reconcilers for them."""

import numpy as np
import pandas as pd
from oracle import TOTAL

import reconcile as rc
from reconcile.datasets import make_retail

DATA = make_retail(n_history=30, n_forecasts=4)
EXPECTED = (
    rc.MinTReconciler(DATA.hierarchy).fit(DATA.residuals).transform(DATA.base).to_numpy().ravel()
)
OLS, WLS = rc.MinTReconciler(covariance="ols"), rc.MinTReconciler(covariance="wls")


def retail(reconciler=None, **settings):
    return rc.TableReconciler(
        reconciler, structure=DATA.structure, time="date", target="sales", **settings
    )


def shops(reconciler=WLS, **settings):
    return rc.TableReconciler(reconciler, structure="shop", time="day", **settings)


def history(**residuals):
    """Each series' residuals end on day 0, and its actuals are all zero."""
    rows = [
        (None if shop == "T" else shop, -back, 0.0, -error)
        for shop, errors in residuals.items()
        for back, error in enumerate(reversed(errors))
    ]
    return pd.DataFrame(rows, columns=["shop", "day", "y", "model"])


def forecasts(**values):
    return pd.DataFrame(
        {"shop": [None if s == "T" else s for s in values], "day": 1, "model": values.values()}
    )


ONE_DAY = forecasts(T=12, A=4, B=5)
TWO_DAYS = pd.concat([ONE_DAY, ONE_DAY.assign(day=2)], ignore_index=True)


def plain(table, reconciler=OLS, **settings):
    return shops(reconciler, target=None, **settings).fit_transform(table)


def walks(n_days=200, seed=0):
    """Random walks, forecast by their last value."""
    values = TOTAL.aggregate(
        1000 + np.random.default_rng(seed).normal(size=(n_days, 2)).cumsum(axis=0)
    )
    return pd.DataFrame(values, columns=[None, "A", "B"])


def long(wide, **more):
    columns = {
        "shop": np.tile([None, "A", "B"], len(wide)),
        "day": np.repeat(wide.index, 3),
        "y": wide.to_numpy().ravel(),
    }
    return pd.DataFrame(
        columns
        | {name: np.ravel(values) if np.ndim(values) else values for name, values in more.items()}
    )


def cutoffs(wide, steps=4, noise=0.5):
    rng = np.random.default_rng(1)
    return pd.concat(
        [
            long(
                wide[cut + 1 : cut + 1 + steps],
                cutoff=cut,
                model=wide.iloc[cut].to_numpy() + noise * rng.normal(size=(steps, 3)),
            )
            for cut in range(0, len(wide) - steps, steps)
        ],
        ignore_index=True,
    )
