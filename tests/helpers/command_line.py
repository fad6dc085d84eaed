"""Small files for the command, and readers of what it prints."""

import io

import numpy as np
import pandas as pd

CLEAN = """shop,day,forecast
,2024-03-13,1200.5
007,2024-03-13,400.25
NA,2024-03-13,500
Café,2024-03-13,-99.75
"""
RECONCILED = """shop,day,forecast
,2024-03-13,1100.5
007,2024-03-13,500.25
NA,2024-03-13,600.0
Café,2024-03-13,0.25
"""
SHOPS = ["--structure", "shop", "--time", "day"]
K = ["--structure", "k"]
OLS = [*K, "--method", "ols"]


def ols(cli, file, *more):
    return cli("run", "in", *SHOPS, "--method", "ols", *more, file=file)


def table(text=CLEAN):
    return pd.read_csv(
        io.StringIO(text), dtype={"shop": str}, keep_default_na=False, parse_dates=["day"]
    )


def saved(kind, **options):
    buffer = io.BytesIO()
    getattr(table(), f"to_{kind}")(buffer, index=False, **options)
    return buffer.getvalue()


def read(text):
    return pd.read_csv(io.StringIO(text))


def sales(n_days=70):
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=n_days)
    return pd.DataFrame(
        {
            "k": np.repeat(["A", "B"], n_days),
            "day": np.tile(dates, 2),
            "units": rng.poisson(20, 2 * n_days),
        }
    )
