"""The stored table reconcilers and forecasters.

`python tests/helpers/stored_table_samples.py NAME` adds NAME, and NAME_statsforecast for the
samples that need the extra "forecast". Run it on the commit whose format is to be kept. A file is
never written again.

A file maps each sample's name to two pickles: the estimator, and its `Sample` as a plain tuple. So
one that fails to load does not take the others with it.
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import base_models
import numpy as np
import pandas as pd
import polars as pl
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold

import reconcile as rc
from reconcile.forecasting import Smoother
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConformalReconciler,
    CopulaReconciler,
    GaussianReconciler,
)
from reconcile.tables import aggregate

FOLDER = Path(__file__).parents[1] / "stored"
SHOPS = pd.DataFrame({"region": list("NNS"), "shop": list("ABC"), "rate": [30, 12, 20]})
TREE = "region/shop"
GRAINS = ["day", "week", "month"]


class Sample(NamedTuple):
    """What an estimator learnt from, and what it then answered."""

    form: str  # The kind of frame that it is given: "pandas", "polars" or "lazy".
    history: pd.DataFrame
    is_fitted: bool
    calls: list  # Each is (method, arguments, keyword arguments).
    answers: list  # For each call, what `answer` returned.


def in_form(argument, form):
    """Convert an argument that is a pandas frame to the given kind of frame."""
    if form == "pandas" or not isinstance(argument, pd.DataFrame):
        return argument
    frame = pl.from_pandas(argument)
    return frame.lazy() if form == "lazy" else frame


def answer(estimator, call, form):
    """Make a call. Return the kind of its result, and each column as floats or as text."""
    method, arguments, keywords = call
    arguments = [in_form(argument, form) for argument in arguments]
    output = getattr(estimator, method)(*arguments, **keywords)
    if output is estimator:
        return "itself", {}
    if isinstance(output, float):
        return "number", {"value": np.array([output])}
    if isinstance(output, np.ndarray):
        return "array", {"value": output.ravel()}
    kind = "pandas"
    if isinstance(output, pl.LazyFrame):
        kind = "lazy"
        output = output.collect().to_pandas()
    elif isinstance(output, pl.DataFrame):
        kind = "polars"
        output = output.to_pandas()
    return kind, {name: _plain(column) for name, column in output.items()}


def _plain(column):
    if column.dtype.kind == "f":
        return column.to_numpy(dtype=float)
    return [None if pd.isna(value) else str(value) for value in column]


def call(method, *arguments, **keywords):
    return method, arguments, keywords


def sample(estimator, history, *calls, form="pandas", is_fitted=True):
    return estimator, Sample(form, history, is_fitted, list(calls), [])


def mint(covariance="shr", **settings):
    return rc.MinTReconciler(covariance=covariance, **settings)


def days(count):
    return pd.date_range(end="2024-04-10", periods=count)


def months(count, freq="MS"):
    return pd.date_range("2021-01-01", periods=count, freq=freq)


def berlin_hours(count):
    """Hours from the midnight that begins the third day before the clock goes forward."""
    return pd.date_range("2024-03-28", periods=count, freq="h", tz="Europe/Berlin")


def sales(dates, shops=SHOPS):
    """A long table of the bottom series."""
    table = shops.merge(pd.DataFrame({"ds": dates}), how="cross")
    table["y"] = np.random.default_rng(0).poisson(table.pop("rate")).astype(float)
    return table


def with_forecasts(table, models="f"):
    """Add a column of noisy forecasts for each letter, and make the text columns plain objects."""
    rng = np.random.default_rng(1)
    table = table.copy()
    for name in table.columns.intersection(["unique_id", "region", "shop", "product", "grain"]):
        table[name] = table[name].astype(object).where(table[name].notna(), None)
    for model in models:
        table[model] = (table["y"] * rng.uniform(0.7, 1.3, len(table))).round(2)
    return table


def all_series(dates, models="f", structure=TREE, shops=SHOPS, **settings):
    """A long table of every series, with actuals and forecasts."""
    settings = {"id": None} | settings
    return with_forecasts(aggregate(sales(dates, shops), structure=structure, **settings), models)


def split(table, first):
    """Return the rows before a date, and those from it on."""
    is_past = table["ds"] < first
    return table[is_past].reset_index(drop=True), table[~is_past].reset_index(drop=True)


def table_sample(past, future, reconciler=None, *, form="pandas", explain=None, **settings):
    """A fitted `TableReconciler` that transforms and scores `future`, and may explain a row."""
    estimator = rc.TableReconciler(reconciler, **{"structure": TREE} | settings)
    calls = [call("transform", future.drop(columns="y")), call("score", future)]
    if explain is not None:
        calls.append(call("explain", future, **explain))
    return sample(estimator, past, *calls, form=form)


def structures():
    past, future = split(all_series(days(24)), "2024-04-09")
    shop_a = {"series": {"region": "N", "shop": "A"}, "time": "2024-04-09"}
    for form in ("pandas", "polars", "lazy"):
        yield f"formula_{form}", table_sample(past, future, form=form, explain=shop_a)

    names = {"ds": "date", "y": "sold"}
    renamed = rc.TableReconciler(structure=TREE, time="date", target="sold")
    calls = [call(method, future.rename(columns=names)) for method in ("transform", "score")]
    yield "other_column_names", sample(renamed, past.rename(columns=names), *calls)

    no_history = rc.TableReconciler(mint("struc"), structure=TREE, target=None)
    yield "no_history", sample(no_history, past.drop(columns="y"), call("transform", future))

    levels = [table[table["shop"].notna() | table["region"].isna()] for table in (past, future)]
    yield "level_left_out", table_sample(*levels)

    for name, marker, settings in (("found", "Total", {}), ("given", "any", {"markers": "any"})):
        marked = [table.fillna({"region": marker, "shop": marker}) for table in (past, future)]
        yield f"markers_{name}", table_sample(*marked, **settings)

    categories = [
        table.astype({"region": "category", "shop": "category"}) for table in (past, future)
    ]
    yield "categorical_keys", table_sample(*categories)

    numbered = [
        table.assign(shop=table["shop"].map({"A": 1, "B": 2, "C": 3}).astype("Int64"))
        for table in (past, future)
    ]
    yield "numbers_as_keys", table_sample(*numbered)

    products = SHOPS.merge(pd.DataFrame({"product": ["tea", "jam"]}), how="cross")
    crossed = all_series(days(24), structure="region/shop * product", shops=products)
    yield "crossed", table_sample(*split(crossed, "2024-04-10"), structure="region/shop * product")

    hierarchy = rc.CrossSectionalHierarchy.from_keys(SHOPS, TREE)
    named = all_series(days(24), id="series").drop(columns=["region", "shop"])
    named = split(named.astype({"series": object}), "2024-04-09")
    total = {"series": "total", "time": "2024-04-10"}
    for form in ("pandas", "polars"):
        settings = {"structure": hierarchy, "id": "series", "explain": total}
        yield f"hierarchy_{form}", table_sample(*named, form=form, **settings)

    lands = pd.concat(
        [
            all_series(days(24)).assign(land="X", year=1),
            all_series(days(20), shops=SHOPS[:2]).assign(land="Y", year=2),
        ]
    )
    lands = split(lands, "2024-04-09")
    yield "by_two_columns", table_sample(*lands, by=["land", "year"])
    lands = [table.drop(columns="year") for table in lands]
    yield "by_polars", table_sample(*lands, by="land", form="polars")
    yield (
        "by_with_a_new_group",
        table_sample(lands[0], lands[1].replace({"land": {"Y": "Z"}}), mint("ols"), by="land"),
    )


def spellings_of_dates():
    dates = months(24, "ME")
    table = all_series(dates)
    position = dates.get_indexer(table["ds"])
    spellings = {
        "iso_text": dates.strftime("%Y-%m-%d"),
        "month_first_text": dates.strftime("%m/%d/%Y"),
        "month_names": dates.strftime("%b %Y"),
        "quarter_labels": pd.period_range("2019Q1", periods=24, freq="Q").astype(str),
        "fiscal_year_labels": pd.Index([f"FY{year:02}" for year in range(3, 27)]),
        "period_numbers": pd.Index(np.arange(1, 25)),
        "yyyymm": dates.strftime("%Y%m").astype(int),
        "yyyymmdd": dates.strftime("%Y%m%d").astype(int),
        "periods": dates.to_period("M"),
        "date_objects": pd.Index(dates.date),
        "zoned_hours": berlin_hours(84)[-24:],
    }
    for name, spelt in spellings.items():
        dated = table.assign(ds=spelt[position])
        past = dated[position < 22]
        future = dated[position >= 22]
        row = {"series": "total", "time": spelt[-1]}
        yield f"dates_{name}", table_sample(past, future, explain=row)
        if name in ("iso_text", "zoned_hours", "date_objects"):
            yield f"dates_{name}_polars", table_sample(past, future, form="polars")


def cycles():
    table = all_series(months(52), period=4, structure="shop", shops=SHOPS[:2])
    past, future = split(table, "2025-01-01")
    settings = {"structure": "shop", "order": "order"}
    row = {"series": "total", "time": "2025-01-01", "order": 4}
    yield "cycles_by_start", table_sample(past, future, explain=row, **settings)
    yield "cycles_polars", table_sample(past, future, mint("wlsv"), form="polars", **settings)
    two_step = rc.TwoStepReconciler()
    yield "cycles_two_step", table_sample(past, future, two_step, period=4, **settings)
    gaussian = GaussianReconciler(mint("wlsv"))
    yield "cycles_gaussian", table_sample(past, future, gaussian, coverage=0.8, **settings)
    part = future[(future["ds"] < "2025-03-01") & (future["order"] < 4)]
    yield "cycles_part", table_sample(past, part, mint("wlsv"), **settings)

    def spelt(rows, spelling):
        return rows.assign(ds=rows["ds"].dt.strftime(spelling))

    iso = [spelt(rows, "%Y-%m-%d") for rows in (past, future)]
    yield "cycles_iso_text", table_sample(*iso, **settings)
    yyyymm = [spelt(rows, "%Y%m").astype({"ds": int}) for rows in (past, future)]
    yield "cycles_yyyymm", table_sample(*yyyymm, **settings)

    def by_end(rows):
        last_month = rows["ds"].dt.to_period("M") + (rows["order"] - 1).to_numpy()
        return rows.assign(ds=last_month.dt.end_time.dt.normalize())

    yield "cycles_by_end_found", table_sample(by_end(past), by_end(future), **settings)
    yield (
        "cycles_by_end_given",
        table_sample(by_end(past), by_end(future), dated_by="end", **settings),
    )

    for aggregation in ("sum", "mean"):
        single = all_series(
            np.arange(52), structure=None, shops=SHOPS[:1], period=4, aggregation=aggregation
        )
        yield (
            f"cycles_single_series_{aggregation}",
            table_sample(
                *split(single, 44), structure=None, order="order", aggregation=aggregation
            ),
        )

    hours = pd.date_range("2024-01-01", periods=48, freq="h", tz="Europe/Berlin")
    hourly = all_series(hours, period=4, structure="shop", shops=SHOPS[:2])
    yield "cycles_zoned_hours", table_sample(*split(hourly, hours[44]), **settings)


def calendars():
    two_shops = {"structure": "shop", "shops": SHOPS[:2]}
    dates = pd.date_range("2023-10-01", "2024-04-30")
    table = all_series(dates, grains=GRAINS, **two_shops)
    past, future = split(table, "2024-04-01")
    settings = {"structure": "shop", "grain": "grain"}
    row = {"series": "total", "time": "2024-04-01", "grain": "month"}
    yield "calendar", table_sample(past, future, explain=row, **settings)

    is_complete = (table["grain"] != "month") | (table["ds"] < "2024-04-01")
    is_known = is_complete & (table["ds"] < "2024-04-15")
    yield "calendar_begun_period", table_sample(table[is_known], table[~is_known], **settings)

    weeks = all_series(pd.date_range("2024-01-01", periods=91), grains=GRAINS[:2], **two_shops)
    past, future = split(weeks, "2024-03-25")
    reconcilers = {
        "struc": mint("struc"),
        "bottom_up": rc.BottomUpReconciler(),
        "average": rc.AverageReconciler([("ols", mint("ols")), ("wlsv", mint("wlsv"))]),
        "robust": mint("wlsv", robust=True, rescale=True, nonnegative=True),
        "auto": rc.AutoReconciler(),
        "gaussian": GaussianReconciler(mint()),
        "copula": CopulaReconciler(mint(nonnegative=True), n_samples=50),
        "dict": {"wlsv": mint("wlsv"), "up": rc.BottomUpReconciler()},
        "search": GridSearchCV(mint(), {"covariance": ["ols", "wlsv"]}, cv=KFold(2)),
    }
    wild = future.copy()
    wild.loc[wild.index[wild["shop"] == "A"][0], "f"] = 3000.0
    for name, reconciler in reconcilers.items():
        rows = wild if name == "robust" else future
        yield f"calendar_{name}", table_sample(past, rows, reconciler, **settings)
    yield "calendar_polars", table_sample(past, future, form="polars", **settings)

    single = [rows[rows["shop"] == "A"].drop(columns="shop") for rows in (past, future)]
    yield "calendar_single_series", table_sample(*single, structure=None, grain="grain")

    def last_days(rows):
        return rows["ds"] + pd.to_timedelta(np.where(rows["grain"] == "week", 6, 0), "D")

    by_end = [rows.assign(ds=last_days(rows)) for rows in (past, future)]
    yield "calendar_by_end", table_sample(*by_end, dated_by="end", **settings)
    spans = [
        rows.assign(last=last_days(rows)).replace({"grain": {"day": "shift", "week": "rota"}})
        for rows in (past, future)
    ]
    yield "calendar_end_column", table_sample(*spans, end="last", **settings)
    iso = [rows.assign(ds=rows["ds"].dt.strftime("%Y-%m-%d")) for rows in (past, future)]
    yield "calendar_iso_text", table_sample(*iso, **settings)

    is_total_week = future["shop"].isna() & (future["grain"] == "week")
    limited = future.assign(pin=np.where(is_total_week, 280.0, np.nan))
    limited["cap"] = np.where((future["shop"] == "A") & (future["grain"] == "day"), 30.0, np.nan)
    yield "calendar_limits", table_sample(past, limited, fixed="pin", upper="cap", **settings)

    fiscal = all_series(months(78), grains=["month", "quarter", "YS-JUL"], **two_shops)
    yield "calendar_fiscal_years", table_sample(*split(fiscal, "2026-07-01"), **settings)

    hours = berlin_hours(119)
    hourly = all_series(hours, grains=["hour", "day"], **two_shops)
    yield "calendar_zoned_hours", table_sample(*split(hourly, hours[72]), mint("wlsv"), **settings)


def roles():
    past, future = split(all_series(days(30), models="fg"), "2024-04-09")
    row = {"series": "total", "time": "2024-04-09"}
    yield "two_models", table_sample(past, future, explain=row | {"model": "f"})
    yield "named_model", table_sample(past, future, models="g")
    yield "combine", table_sample(past, future, combine="both", explain=row)
    by_level = [rows.assign(g=rows["g"].where(rows["shop"].notna())) for rows in (past, future)]
    methods = {"shr": mint(), "up": rc.BottomUpReconciler()}
    yield "combine_with_dict", table_sample(*by_level, methods, combine="both")

    past = past.drop(columns="g")
    future = future.drop(columns="g")
    others = [rows.assign(price=2 + rows["ds"].dt.day / 100, note="x") for rows in (past, future)]
    yield "price_and_text", table_sample(*others)

    def with_intervals(rows, lower, upper):
        reach = 1 + np.arange(len(rows)) % 5
        return rows.assign(**{lower: rows["f"] - reach, upper: rows["f"] + reach})

    found = [with_intervals(rows, "f-lo-80", "f-hi-80") for rows in (past, future)]
    yield "intervals_found", table_sample(*found)
    yield (
        "intervals_replaced",
        table_sample(*found, GaussianReconciler(mint()), coverage=[0.8, 0.95]),
    )
    given = [with_intervals(rows, "low", "high") for rows in (past, future)]
    yield "intervals_given", table_sample(*given, intervals={"f": ("low", "high", 0.9)})

    limited = future.assign(
        pin=np.where(future["shop"] == "A", 25.0, np.nan),
        floor=np.where(future["shop"] == "B", 18.0, np.nan),
        cap=np.where(future["region"].isna(), 55.0, np.nan),
    )
    limits = {"fixed": "pin", "lower": "floor", "upper": "cap"}
    yield "limits", table_sample(past, limited, explain=row, **limits)
    yield "limits_polars", table_sample(past, limited, form="polars", **limits)
    yield "limits_top_down", table_sample(past, limited, rc.TopDownReconciler(), **limits)

    reconcilers = {
        "auto": rc.AutoReconciler(),
        "search": GridSearchCV(mint(), {"covariance": ["ols", "wls"]}, cv=KFold(2)),
        "pipeline": rc.ReconcilerPipeline([("bias", rc.BiasCorrector()), ("mint", mint())]),
        "bootstrap": BootstrapReconciler(mint(), n_samples=30, random_state=0),
        "conformal": ConformalReconciler(mint()),
        "copula": CopulaReconciler(mint(nonnegative=True), n_samples=50),
    }
    for name, reconciler in reconcilers.items():
        yield f"reconciler_{name}", table_sample(past, future, reconciler)

    table = all_series(days(30))
    windows = []
    for step in (1, 2):
        cutoffs = table["ds"] - pd.Timedelta(days=step)
        windows.append(table.assign(cutoff=cutoffs, f=table["f"] + step * table["ds"].dt.day % 4))
    windows = pd.concat(windows)
    past = windows[windows["ds"] < "2024-04-08"]
    future = windows[windows["cutoff"].between("2024-04-07", "2024-04-08")]
    yield "cutoffs", table_sample(past, future)
    yield "cutoffs_horizon_wise", table_sample(past, future, rc.HorizonWiseReconciler(mint("wls")))
    made = [rows.rename(columns={"cutoff": "made"}) for rows in (past, future)]
    yield "cutoffs_named_polars", table_sample(*made, origin="made", form="polars")


def series_that_come_and_go():
    past, future = split(all_series(days(24)), "2024-04-09")
    is_dropped = (future["shop"] == "B") & (future["ds"] == "2024-04-10")
    for absent in ("auto", "zero", "unknown"):
        yield f"absent_{absent}", table_sample(past, future[~is_dropped], absent=absent)
    yield "absent_throughout", table_sample(past, future[future["shop"] != "B"])
    closed = future.assign(f=future["f"].where(future["shop"] != "B", 0.0))
    yield "closed", table_sample(past, closed)
    yield "null_forecast", table_sample(past, future.assign(f=future["f"].mask(is_dropped)))
    is_early = (past["shop"] == "B") & (past["ds"] < "2024-03-25")
    yield "late_start", table_sample(past[~is_early], future)

    opened = pd.concat([SHOPS, pd.DataFrame({"region": ["S"], "shop": "D", "rate": 8})])
    with_new = split(all_series(days(24), shops=opened), "2024-04-09")[1]
    yield "new_series", table_sample(past, with_new)
    moved = split(all_series(days(24), shops=SHOPS.assign(region=list("NSS"))), "2024-04-09")[1]
    yield "moved_series", table_sample(past, moved)

    dates = pd.date_range("2024-01-01", periods=70)
    for name, settings, columns in (
        ("calendar", {"grains": GRAINS[:2]}, {"grain": "grain"}),
        ("cycles", {"period": 7}, {"order": "order"}),
    ):
        past = split(all_series(dates, **settings), "2024-03-04")[0]
        future = split(all_series(dates, shops=opened, **settings), "2024-03-04")[1]
        yield f"new_series_{name}", table_sample(past, future, mint("wlsv"), **columns)


def unfitted_tables():
    past, future = split(all_series(days(24), models="fg"), "2024-04-09")
    calls = [call("transform", future), call("backtest", past, n_windows=2)]
    default = rc.TableReconciler(structure=TREE)
    yield "unfitted_table", sample(default, past, *calls, is_fitted=False)
    detailed = rc.TableReconciler(
        {"gaussian": GaussianReconciler(mint("wls"))},
        structure=TREE,
        models=["f", "g"],
        markers=[],
        coverage=0.8,
        absent="zero",
        combine="both",
    )
    yield "unfitted_table_with_settings", sample(detailed, past, calls[0], is_fitted=False)


def forecaster(model=base_models.drifting_median, reconciler="wlsv", **settings):
    if isinstance(reconciler, str):
        reconciler = mint(reconciler)
    return rc.ReconciledForecaster(model, reconciler, **{"structure": TREE, "freq": "D"} | settings)


def with_offers(table):
    """Add a regressor that lifts the sales. Return the table, and the regressor's next 3 days."""
    offer = (table["ds"].dt.day % 4 == 0) * 1.0
    future = pd.DataFrame({"ds": pd.date_range("2024-04-11", periods=3), "offer": [0.0, 1.0, 0.0]})
    return table.assign(offer=offer, y=table["y"] + 15 * offer), future


def forecasters():
    daily = sales(days(30))
    predict = call("predict", 3)
    backtest = call("backtest", 2, 1)
    for form in ("pandas", "polars", "lazy"):
        yield f"forecaster_{form}", sample(forecaster(), daily, predict, backtest, form=form)
    yield "forecaster_auto", sample(forecaster(reconciler=None), daily, predict)
    yield "forecaster_unfitted", sample(forecaster(), daily, predict, is_fitted=False)
    bottom_up = forecaster(reconciler=rc.BottomUpReconciler())
    yield "forecaster_bottom_up", sample(bottom_up, daily, predict)
    two_models = forecaster(base_models.two_models_with_intervals)
    yield "forecaster_two_models", sample(two_models, daily, predict)
    yield "forecaster_coverage", sample(forecaster(coverage=[0.5, 0.9]), daily, predict)
    renamed = daily.rename(columns={"ds": "date", "y": "sold"})
    yield (
        "forecaster_column_names",
        sample(forecaster(time="date", target="sold"), renamed, predict),
    )

    iso = daily.assign(ds=daily["ds"].dt.strftime("%Y-%m-%d"))
    yield "forecaster_iso_text", sample(forecaster(), iso, predict)
    for name, dates, freq in (
        ("weekly", pd.date_range("2023-01-01", periods=30, freq="W"), "W"),
        ("month_starts", months(30), "MS"),
        ("month_ends", months(30, "ME"), "ME"),
        ("month_periods", months(30).to_period("M"), "M"),
        ("yyyymm", months(30).strftime("%Y%m").astype(int), "MS"),
        ("business_days", pd.bdate_range("2024-01-01", periods=30), "B"),
        ("zoned_hours", berlin_hours(73), "h"),
        ("period_numbers", np.arange(1, 31), 1),
    ):
        yield f"forecaster_{name}", sample(forecaster(freq=freq), sales(dates), predict)

    single = daily[daily["shop"] == "A"][["ds", "y"]]
    yield "forecaster_single_series", sample(forecaster(structure=None), single, predict)
    hierarchy = rc.CrossSectionalHierarchy.from_parents({"A": "all", "B": "all", "C": "all"})
    named = daily.drop(columns="region").rename(columns={"shop": "unique_id"})
    yield "forecaster_hierarchy", sample(forecaster(structure=hierarchy), named, predict, backtest)

    offers, future = with_offers(daily)
    regression = forecaster(base_models.median_with_offers)
    yield "forecaster_regressors", sample(regression, offers, call("predict", 3, future), backtest)

    plan = pd.DataFrame(
        {
            "region": [None, "N", "N"],
            "shop": [None, "A", "B"],
            "ds": pd.to_datetime(["2024-04-11", "2024-04-11", "2024-04-12"]),
            "pin": [70, np.nan, np.nan],
            "cap": [np.nan, 20, np.nan],
            "floor": [np.nan, np.nan, 25],
        }
    )
    limited = call("predict", 3, plan, fixed="pin", lower="floor", upper="cap")
    yield "forecaster_limits", sample(forecaster(), daily, limited)
    yield "forecaster_limits_polars", sample(forecaster(), daily, limited, form="polars")

    longer = sales(days(60))
    closed = longer[(longer["shop"] != "B") | (longer["ds"] < "2024-03-15")]
    reopened = call("predict", 3, plan[2:].assign(pin=9.0), fixed="pin")
    yield "forecaster_closed", sample(forecaster(), closed, predict, reopened)
    negative = daily.assign(y=daily["y"] - 15)
    yield "forecaster_negative", sample(forecaster(coverage=0.8), negative, predict)
    falling = daily["y"].mask(daily["shop"] == "A", (daily["ds"] < "2024-04-07") * 2.0)
    one_return = daily.assign(y=falling.mask(daily.index == 40, -1.0))
    yield "forecaster_one_return", sample(forecaster(reconciler="ols"), one_return, predict)
    gappy = daily.assign(y=daily["y"].mask(daily.index == 20)).drop(index=[10, *range(30, 38)])
    yield "forecaster_gaps", sample(forecaster(), gappy, predict)


def forecasters_with_grains():
    two_shops = sales(days(100), SHOPS[:2]).drop(columns="region")
    by_week = {"structure": "shop", "grains": "week"}
    predict = call("predict", 11)
    weekly = forecaster(**by_week)
    yield "forecaster_weeks", sample(weekly, two_shops, predict, call("backtest", 11, 1))
    with_intervals = forecaster(reconciler=None, coverage=0.8, **by_week)
    yield (
        "forecaster_weeks_auto_coverage",
        sample(with_intervals, two_shops, predict, form="polars"),
    )
    by_grain = {"day": base_models.drifting_median, "week": base_models.two_models_with_intervals}
    yield "forecaster_dict_by_grain", sample(forecaster(by_grain, **by_week), two_shops, predict)
    single = two_shops[two_shops["shop"] == "A"].drop(columns="shop")
    alone = forecaster(structure=None, grains="week")
    yield "forecaster_weeks_single_series", sample(alone, single, predict)

    plan = pd.DataFrame({"shop": [None], "grain": "month", "ds": "2024-04-01", "pin": 1300.0})
    monthly = forecaster(structure="shop", grains=GRAINS)
    history = sales(days(200), SHOPS[:2]).drop(columns="region")
    pinned = call("predict", 20, plan, fixed="pin")
    yield "forecaster_begun_month", sample(monthly, history, pinned)
    short = forecaster(structure="shop", grains="month")
    yield (
        "forecaster_too_few_months",
        sample(short, two_shops.groupby("shop").tail(45), call("predict", 20)),
    )
    quarterly = forecaster(freq="MS", grains="quarter")
    yield "forecaster_quarters", sample(quarterly, sales(months(31)), call("predict", 5))
    hourly = forecaster(structure="shop", freq="h", grains="day")
    hours = pd.date_range("2024-03-22", "2024-03-30 23:00", freq="h", tz="Europe/Berlin")
    history = sales(hours, SHOPS[:2]).drop(columns="region")
    yield "forecaster_zoned_days", sample(hourly, history, call("predict", 23))


def smoothers():
    def smoothed(model=None, **settings):
        return forecaster(model or Smoother(), **settings)

    daily = sales(days(60))
    predict = call("predict", 3)
    with_intervals = smoothed(coverage=[0.5, 0.9], horizon=7)
    yield "smoother", sample(with_intervals, daily, predict, call("backtest", 2, 1))
    yield "smoother_unfitted", sample(smoothed(Smoother(season=5)), daily, predict, is_fitted=False)
    yield "smoother_no_season", sample(smoothed(Smoother(season=None)), daily, predict)
    yield "smoother_two_years", sample(smoothed(), sales(days(740), SHOPS[:2]), predict)
    in_list = smoothed([Smoother(), base_models.drifting_median])
    yield "smoother_in_a_list", sample(in_list, daily, predict, form="polars")
    by_quarter = smoothed(freq="MS", grains="quarter", coverage=0.8)
    yield "smoother_quarters", sample(by_quarter, sales(months(40)), call("predict", 5))
    hourly = sample(smoothed(freq="h"), sales(berlin_hours(70)), call("predict", 26))
    yield "smoother_zoned_hours", hourly
    overruled = smoothed(markers=[], absent="unknown", closed="shop=B", nonnegative=False)
    yield "smoother_overruled", sample(overruled, daily.drop(index=10), predict)


def forecasters_of_other_libraries():
    from mlforecast import MLForecast
    from statsforecast import StatsForecast
    from statsforecast.models import ARIMA, HistoricAverage, Naive, SeasonalNaive, WindowAverage

    daily = sales(days(30))
    predict = call("predict", 3)
    backtest = call("backtest", 2, 1)
    yield "default", sample(forecaster(None, None), daily, predict)
    yield "default_unfitted", sample(forecaster(None, None), daily, predict, is_fitted=False)
    monthly = forecaster(None, None, freq="MS", grains="quarter", coverage=0.9)
    yield "default_quarters", sample(monthly, sales(months(22)), call("predict", 5))
    longer = sales(days(60))
    closed = longer[(longer["shop"] != "B") | (longer["ds"] < "2024-03-15")]
    yield "default_closed", sample(forecaster(None, None), closed, predict, form="polars")

    seasonal = forecaster(SeasonalNaive(7), coverage=0.8)
    yield "one_model", sample(seasonal, daily, predict, backtest)
    yield "one_model_unfitted", sample(forecaster(Naive()), daily, predict, is_fitted=False)
    numbered = forecaster(Naive(), freq=1)
    yield "one_model_period_numbers", sample(numbered, sales(np.arange(30)), predict, form="lazy")
    models = [HistoricAverage(), Naive(), WindowAverage(3)]
    yield "list_of_models", sample(forecaster(models), daily, predict)
    yield "whole_library", sample(forecaster(StatsForecast(models[:2], "D")), daily, predict)
    by_grain = forecaster({"day": models[:2], "week": base_models.drifting_median}, grains="week")
    yield "dict_by_grain", sample(by_grain, sales(days(80)), call("predict", 11))

    offers, future = with_offers(daily)
    with_future = call("predict", 3, future)
    yield "arima_regressors", sample(forecaster(ARIMA(order=(0, 0, 0))), offers, with_future)
    lagged = MLForecast(LinearRegression(), "D", lags=[1, 2])
    yield "mlforecast", sample(forecaster(lagged), daily, predict)
    yield "mlforecast_regressors", sample(forecaster(lagged), offers, with_future)
    yield "mlforecast_unfitted", sample(forecaster(lagged), daily, predict, is_fitted=False)


FILES = {
    "": (
        *(structures, spellings_of_dates, cycles, calendars, roles, series_that_come_and_go),
        *(unfitted_tables, forecasters, forecasters_with_grains, smoothers),
    ),
    "_statsforecast": (forecasters_of_other_libraries,),
}


def answers_of(estimator, sample):
    """Make a sample's calls, after fitting the estimator if it was stored unfitted."""
    if not sample.is_fitted:
        estimator.fit(in_form(sample.history, sample.form))
    return [answer(estimator, each_call, sample.form) for each_call in sample.calls]


def _pickles(estimator, sample, is_used):
    """Return a file's entry. An estimator that has been used may hold caches, and others none."""
    if sample.is_fitted:
        estimator.fit(in_form(sample.history, sample.form))
    answers = answers_of(pickle.loads(pickle.dumps(estimator)), sample)
    is_changed_by_use = any(method == "partial_fit" for method, _, _ in sample.calls)
    if sample.is_fitted and is_used and not is_changed_by_use:
        answers_of(estimator, sample)
    return pickle.dumps(estimator), pickle.dumps(tuple(sample._replace(answers=answers)))


def store(files):
    """Write a file for each suffix, after the script's argument, with its generators' samples."""
    warnings.simplefilter("ignore", rc.exceptions.ReconcileWarning)
    print(f"Storing the objects of {rc.__file__}")
    for suffix, generators in files.items():
        entries = {}
        for generator in generators:
            for name, (estimator, stored_sample) in generator():
                entries[name] = _pickles(estimator, stored_sample, is_used=len(entries) % 2 == 1)
        with (FOLDER / f"{sys.argv[1]}{suffix}.pickle.gz").open("xb") as file:
            file.write(gzip.compress(pickle.dumps(entries)))


if __name__ == "__main__":
    store(FILES)
