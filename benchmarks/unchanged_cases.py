"""The cases of `benchmarks.unchanged`. They use only the public API, so any revision runs them.

A case runs in an empty folder. It returns a dict of results, or else a fitted estimator and a
function that gets such a dict from it. A result that is a string is prose, which may change.
"""

import contextlib
import io
import re
from functools import cache, partial
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import reconcile as rc
from benchmarks import real_data
from reconcile import metrics, model_selection, probabilistic, tables
from reconcile.cli import main
from reconcile.datasets import make_retail
from reconcile.forecasting import Smoother

DATA = real_data.FOLDER.resolve()
CASES = {}

gdp, tourism = cache(real_data.gdp), cache(real_data.tourism)


def case(function):
    CASES[function.__name__] = function
    return function


def cases(variants):
    """Register a function once for each variant, which it takes as its argument."""

    def register(function):
        for variant in variants:
            CASES[f"{function.__name__}_{variant}"] = partial(function, variant)
        return function

    return register


# Arrays

ACROSS = ["ols", "struc", "size", "wls", "sam", "shr", "oasd"]
ALONG = [*ACROSS, "wlsh", "wlsv", "acov", "sar1", "har1", "strar1", "wishart"]
COVARIANCES = {
    "sectional": ACROSS,
    "temporal": ALONG,
    "both": [*ALONG, "csstr", "testr", "ssam", "bdsam", "sshr", "bdshr"],
}


@cache
def retail():
    return make_retail(n_history=112, n_forecasts=14)


@cache
def arrays(kind):
    """Return a hierarchy, past forecasts, past actuals and new forecasts."""
    if kind == "sectional":
        data = retail()
        return data.hierarchy, data.past_base, data.history, data.base
    if kind == "temporal":
        with np.load(DATA / "electricity/forecasts.npz") as file:
            base, actual = file["base"].astype(float), file["actual"].astype(float)
        return rc.TemporalHierarchy(24), base[:120], actual[:120], base[120:127]
    series = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
    hierarchy = rc.CrossTemporalHierarchy(series, rc.TemporalHierarchy(4))
    rng = np.random.default_rng(0)
    quarters = series.aggregate(rng.gamma(9, [1, 2, 4, 8], (400, 4)))
    actual = hierarchy.stack(hierarchy.aggregate_series(quarters))
    noise = rng.normal(size=actual.shape) + rng.normal(0, 0.5, (len(actual), 1))
    base = actual + noise * np.sqrt(actual.mean(axis=0))
    return hierarchy, base[:94], actual[:94], base[94:]


def fitted_on(kind, make, updates=False):
    hierarchy, past, actual, base = arrays(kind)

    def ask(model):
        results = {"transform": model.transform(base)}
        if updates:
            results["updated"] = model.partial_fit(past[-4:], actual[-4:]).transform(base)
        return results

    return make(hierarchy).fit(past[:-4], actual[:-4]), ask


for kind, names in COVARIANCES.items():
    for name in names:
        make = partial(rc.MinTReconciler, covariance=name)
        CASES[f"core_mint_{kind}_{name}"] = partial(fitted_on, kind, make, updates=True)

RECONCILERS = {
    "bottom_up": ("both", rc.BottomUpReconciler),
    "top_down": ("sectional", lambda h: rc.TopDownReconciler(h, "average")),
    "top_down_in_time": ("temporal", lambda h: rc.TopDownReconciler(h, "of_averages")),
    "level_conditional": ("sectional", rc.LevelConditionalReconciler),
    "erm": ("sectional", rc.ERMReconciler),
    "convex": ("both", lambda h: rc.ConvexReconciler(h, loss="huber")),
    "two_step": ("both", rc.TwoStepReconciler),
    "iterative": ("both", rc.IterativeReconciler),
    "along": ("both", partial(rc.MinTReconciler, along="temporal")),
    "robust": ("sectional", partial(rc.MinTReconciler, robust=True, rescale=True)),
    "immutable": ("sectional", partial(rc.MinTReconciler, immutable=["total"])),
    "average": (
        "sectional",
        lambda h: rc.AverageReconciler([rc.MinTReconciler(h), rc.BottomUpReconciler(h)]),
    ),
    "pipeline": (
        "sectional",
        lambda h: rc.ReconcilerPipeline(
            [("bias", rc.BiasCorrector()), ("mint", rc.MinTReconciler(h))]
        ),
    ),
}
for name, (kind, make) in RECONCILERS.items():
    CASES[f"core_{name}"] = partial(fitted_on, kind, make)


@cases(COVARIANCES)
def core_auto(kind):
    model, ask = fitted_on(kind, rc.AutoReconciler, updates=True)
    return model, lambda model: {"summary": str(model.summary()), **ask(model)}


@cases(["top_down", "middle_out", "auto"])
def core_generation(method):
    hierarchy, origins = real_data.rolling("generation")
    make = {
        "top_down": rc.TopDownReconciler,
        "middle_out": rc.MiddleOutReconciler,
        "auto": rc.AutoReconciler,
    }[method]
    model = make(hierarchy).fit(origins[0].residuals if method == "auto" else None)
    return model, lambda model: {"transform": model.transform(origins[0].base)}


@cases(["wlsv", "acov", "bdshr", "shr"])
def core_gdp(covariance):
    hierarchy, origins = gdp()
    residuals, base, _ = origins[-1]
    model = rc.MinTReconciler(hierarchy, covariance).fit(residuals)
    return model, lambda model: {"transform": model.transform(base)}


@cases(["wlsv", "bdshr", "shr"])
def core_tourism(covariance):
    hierarchy, origins = tourism()
    residuals, base, _ = origins[-1]
    model = rc.MinTReconciler(hierarchy, covariance).fit(residuals)
    return model, lambda model: {"transform": model.transform(base)}


@case
def core_limits():
    data = retail()
    base = data.base[:4]
    gaps = base.mask(np.random.default_rng(0).random(base.shape) < 0.05)
    model = rc.MinTReconciler(data.hierarchy, nonnegative=True, rescale=True).fit(data.residuals)
    return model, lambda model: {
        "negative": model.transform(base - 10),
        "fixed": model.transform(base, fixed={"total": [500, None, 450, None]}),
        "bounds": model.transform(base, bounds=(None, {"region=West": 100})),
        "std": model.transform(base, std=np.sqrt(base.abs() + 1)),
        "gaps": model.transform(gaps),
        "explain": model.explain(base, "total"),
    }


@case
def core_matrices():
    data = retail()
    return rc.MinTReconciler(data.hierarchy).fit(data.residuals), lambda model: {
        "projection": model.projection_matrix(),
        "weights": model.weight_matrix(),
        "variance": model.error_variance(),
        "score": model.score(data.base, data.actual),
    }


@case
def core_horizon_wise():
    hierarchy, past, actual, base = arrays("sectional")
    model = rc.HorizonWiseReconciler(rc.MinTReconciler(hierarchy))
    model.fit(past, actual, horizon=np.arange(len(past)) % 2 + 1)
    return model, lambda model: {"transform": model.transform(base[:2])}


@case
def core_regressor():
    data = retail()
    features = np.eye(7)[data.history.index.day_of_week]
    model = rc.ReconciledRegressor(Ridge(), rc.MinTReconciler(data.hierarchy), cv=2)
    model.fit(features, data.history)
    return model, lambda model: {"predict": model.predict(features[:7])}


@cases(["gaussian", "bootstrap", "copula", "conformal"])
def core_intervals(name):
    hierarchy, past, actual, base = arrays("sectional")
    wrapper = getattr(probabilistic, f"{name.title()}Reconciler")

    def ask(model):
        results = {"mean": model.transform(base), "interval": model.predict_interval(base, 0.8)}
        if name != "conformal":
            results["quantiles"] = model.predict_quantiles(base[:3], [0.1, 0.5, 0.9])
            results["draws"] = model.sample(base[:3], 20, random_state=0)
        return results

    return wrapper(rc.MinTReconciler(hierarchy)).fit(past, actual), ask


@case
def core_conditioning():
    base = [[6, 0.5, 1.5], [2, 3, 1]]
    model = probabilistic.ConditioningReconciler(rc.CrossSectionalHierarchy([[1, 1]])).fit()
    return model, lambda model: {
        "mean": model.transform(base),
        "chances": model.predict_chances(base, counts=[0, 1, 2]),
        "draws": model.sample(base, 20, random_state=0),
    }


@case
def core_score_optimal():
    make = partial(probabilistic.ScoreOptimalReconciler, max_iter=10, n_samples=10, random_state=0)
    return fitted_on("both", make)


@case
def core_quantiles():
    hierarchy, _, actual, base = arrays("sectional")
    middle = base[:3].abs() + 1
    given = {0.1: middle - np.sqrt(middle), 0.5: middle, 0.9: middle + 2 * np.sqrt(middle)}
    model = probabilistic.QuantileReconciler(hierarchy=hierarchy).fit(None, actual)
    return model, lambda model: {
        "mean": model.transform(given),
        "quantiles": model.predict_quantiles(given, [0.1, 0.5, 0.9]),
    }


@cases(["default", "skill", "crps"])
def core_search(scorer):
    hierarchy, past, actual, base = arrays("sectional")
    model, parameter = rc.MinTReconciler(hierarchy), "covariance"
    scoring = metrics.make_skill_scorer("mae") if scorer == "skill" else None
    if scorer == "crps":
        model, parameter = probabilistic.GaussianReconciler(model), "reconciler__covariance"
        scoring = metrics.make_distribution_scorer("crps", n_samples=50)
    grid = {parameter: ["struc", "shr"]}
    search = GridSearchCV(model, grid, scoring=scoring, cv=TimeSeriesSplit(2), error_score="raise")
    return search.fit(past, actual), lambda search: {
        "folds": search.cv_results_["mean_test_score"],
        "score": search.score(base, retail().actual),
        "transform": search.transform(base),
    }


@case
def core_backtest():
    hierarchy, past, actual, _ = arrays("sectional")
    methods = {name: rc.MinTReconciler(hierarchy, name) for name in ("ols", "wls", "shr")}
    origins = model_selection.rolling_origins(past, actual, initial=84, horizon=7)
    return model_selection.backtest(methods, origins), lambda result: {
        "forecasts": dict(result.forecasts),
        "table": result.table(),
        "levels": result.table("level", metric=metrics.avg_rel_mae),
        "nemenyi": result.nemenyi(),
    }


@case
def core_metrics():
    data = retail()
    actual, base, history = (one.to_numpy() for one in (data.actual, data.base, data.history))
    draws = base + np.random.default_rng(0).normal(0, 3, (30, *base.shape))
    return {
        "rrmse": metrics.rrmse(actual, draws[0], base),
        "mase": metrics.mase(actual, base, history, season=7),
        "rmsse": metrics.rmsse(actual, base, history, hierarchy=data.hierarchy, by="level"),
        "crps": metrics.crps(actual, draws),
        "energy": metrics.energy_score(actual, draws),
        "variogram": metrics.variogram_score(actual, draws),
        "interval": metrics.interval_score(actual, base - 5, base + 5),
    }


# Long tables

RETAIL = {"structure": "region/store * product", "time": "date", "target": "sales"}
REGIONS = RETAIL | {"structure": "region"}


def retail_tables():
    return retail().past_table.copy(), retail().base_table.copy()


def with_limits(table):
    is_total = table[["region", "store", "product"]].isna().all(axis=1)
    is_cell = (table["store"] == "N1") & (table["product"] == "Milk")
    is_early = table["date"] < table["date"].min() + pd.Timedelta(days=3)
    return table.assign(
        pin=(1.1 * table["forecast"]).where(is_total & is_early),
        cap=(0.8 * table["forecast"].abs()).where(is_cell.fillna(False)),
    )


def with_forecasts(table, target="sales", name="forecast", seed=0):
    noise = np.random.default_rng(seed).normal(size=len(table))
    return table.assign(**{name: table[target] + noise * np.sqrt(table[target].abs())})


def regional_sales():
    sales = make_retail(n_history=182).sales
    return sales.groupby(["region", "date"], as_index=False)["sales"].sum()


def split(table, date):
    return table[table["date"] < date], table[table["date"] >= date]


def transforming(model, past, new):
    return model.fit(past), lambda model: {"transform": model.transform(new)}


@cases(["mint", "auto"])
def table_update(method):
    past, new = retail_tables()
    first, rest = split(past, "2024-01-08")
    early, late = split(rest, "2024-04-15")
    reconciler = rc.AutoReconciler(nonnegative=True) if method == "auto" else None
    return rc.TableReconciler(reconciler, **RETAIL).fit(early), lambda model: {
        "transform": model.transform(new),
        "shuffled": model.transform(new.sample(frac=1, random_state=0)),
        "explain": model.explain(new, {"region": "West"}, new["date"].min()),
        "updated": model.partial_fit(late).transform(new),
        "backfilled": model.partial_fit(first).transform(new),
    }


@case
def table_polars():
    import polars as pl

    return transforming(rc.TableReconciler(**RETAIL), *map(pl.from_pandas, retail_tables()))


@case
def table_groups():
    past, new = (table.dropna(subset="product") for table in retail_tables())
    early, late = split(past, "2024-04-15")
    model = rc.TableReconciler(by="product", **RETAIL | {"structure": "region/store"})
    return model.fit(early), lambda model: {
        "transform": model.transform(new),
        "updated": model.partial_fit(late).transform(new),
    }


@cases(["mint", "auto", "gaussian"])
def table_calendar(method):
    table = tables.aggregate(regional_sales(), grains=["day", "week", "month"], **REGIONS)
    past, new = split(with_forecasts(table), "2024-06-01")
    reconciler = {
        "mint": None,
        "auto": rc.AutoReconciler(),
        "gaussian": probabilistic.GaussianReconciler(rc.MinTReconciler(), n_samples=100),
    }[method]
    return transforming(rc.TableReconciler(reconciler, grain="grain", **REGIONS), past, new)


@case
def table_cycles():
    table = with_forecasts(tables.aggregate(regional_sales(), period=7, **REGIONS))
    past, new = split(table, "2024-06-17")
    early, late = split(past, "2024-06-03")
    return rc.TableReconciler(order="order", **REGIONS).fit(early), lambda model: {
        "transform": model.transform(new),
        "updated": model.partial_fit(late).transform(new),
    }


@cases(["errors", "size"])
def table_overrides(spread):
    past, new = retail_tables()
    reconciler = rc.MinTReconciler(nonnegative=True)
    model = rc.TableReconciler(reconciler, fixed="pin", upper="cap", spread=spread, **RETAIL)
    return transforming(model, past.assign(pin=np.nan, cap=np.nan), with_limits(new))


@cases(["gaussian", "bootstrap", "copula", "conformal"])
def table_intervals(name):
    wrapper = getattr(probabilistic, f"{name.title()}Reconciler")(rc.MinTReconciler())
    model = rc.TableReconciler(wrapper, coverage=[0.5, 0.9], **RETAIL)
    return transforming(model, *retail_tables())


@case
def table_own_intervals():
    def widened(table):
        middle, margin = table["forecast"], np.sqrt(table["forecast"].abs() + 1)
        return table.assign(
            **{"forecast-lo-80": middle - margin, "forecast-hi-80": middle + margin}
        )

    model = rc.TableReconciler(rc.MinTReconciler(rescale=True), **RETAIL)
    return transforming(model, *map(widened, retail_tables()))


@case
def table_combined():
    past, new = (with_forecasts(table, "forecast", "other") for table in retail_tables())
    return transforming(rc.TableReconciler(combine="both", **RETAIL), past, new)


@case
def table_quantiles():
    keys = ["kind", "fuel", "source"]
    columns = {"structure": "kind/fuel/source", "time": "date"}
    rows = pd.read_parquet(DATA / "generation/forecasts.parquet")
    rows = rows[rows["cutoff"] == rows["cutoff"].max()]
    new = rows[[*keys, "date", "q10", "q50", "q90"]]
    sales = real_sales("generation")
    past = tables.aggregate(sales[sales["date"] < new["date"].min()], **columns)
    model = rc.TableReconciler(**columns).fit(past[[*keys, "date", "y"]])

    def ask(model):
        result = model.transform(new)
        scored = result.assign(y=rows["y"])
        return {
            "transform": result,
            "scores": tables.evaluate(scored, metrics=["coverage", "pinball"], **columns),
        }

    return model, ask


@cases(["apart", "joint"])
def table_ratios(method):
    columns = {"structure": "product", "time": "date"}
    table = tables.aggregate(units_and_revenue(), target=["units", "revenue"], **columns)
    table = with_forecasts(with_forecasts(table, "units", "units_f"), "revenue", "revenue_f", 1)
    table["price_f"] = 1.01 * table["revenue_f"] / table["units_f"]
    model = rc.TableReconciler(
        rc.RatioReconciler() if method == "joint" else None,
        target={"units_f": "units", "revenue_f": "revenue"},
        ratios={"price_f": ("revenue_f", "units_f")},
        **columns,
    )
    return transforming(model, *split(table, "2024-04-15"))


@case
def table_backtest():
    methods = {"shr": rc.MinTReconciler(), "bottom-up": rc.BottomUpReconciler()}
    tested = rc.TableReconciler(methods, **RETAIL).backtest(retail().past_table, n_windows=3)
    return {
        "backtest": tested,
        "relative": tables.evaluate(tested, base="forecast", **RETAIL),
        "scores": tables.evaluate(tested, metrics=["rmse", "mae", "bias"], **RETAIL),
    }


@case
def table_search():
    past, new = retail_tables()
    model = rc.TableReconciler(rc.MinTReconciler(), **RETAIL)
    grid = {"reconciler__covariance": ["struc", "shr"]}
    search = GridSearchCV(model, grid, cv=tables.DateSplit(2, time="date"), error_score="raise")
    return search.fit(past), lambda search: {
        "folds": search.cv_results_["mean_test_score"],
        "transform": search.transform(new),
    }


@case
def table_aggregate():
    sales = real_sales("generation")
    aggregate = partial(tables.aggregate, sales, structure="kind/fuel/source", time="date")
    return {
        "plain": aggregate(),
        "distinct": aggregate(drop_duplicates=True),
        "grains": aggregate(grains=["week", "month", "quarter"], fill=True),
        "means": aggregate(period=7, aggregation="mean"),
    }


# From sales to forecasts

# The formula, the step, the horizon, and the rows that are used.
SETS = {
    "walmart": ("type/store * dept", "W-FRI", 13, "store in (1, 3, 30) and 40 < dept < 56"),
    "beverages": ("agency * sku", "MS", 6, "agency < 'Agency_08'"),
    "prescriptions": ("group/drug * concession", "MS", 12, "group < 'C' and date >= '2001'"),
    "unemployment": ("duration * state", "MS", 12, "date < '2021'"),
    "generation": ("kind/fuel/source", "D", 28, "date > '2000'"),
    "pasta": ("brand/item", "D", 14, "brand == 'B4' and date >= '2018'"),
    "m5_small": ("store * cat/item", "D", 14, "store in ('CA_1', 'TX_1') and date >= '2015-07'"),
    "swiss_tourism": ("canton", "MS", 12, "date >= '2015'"),
    "tourism_small": ("purpose * state/area", "QE", 4, "date > '1990'"),
}


@cache
def _real_sales(name):
    formula, _, _, rows = SETS[name]
    table = pd.read_csv(DATA / name / "series.csv.gz", parse_dates=["date"]).query(rows)
    keys = [*re.findall(r"\w+", formula), "date"]
    return table.groupby(keys, as_index=False)["y"].sum()


def real_sales(name):
    return _real_sales(name).copy()


def forecaster_of(name, *models, **options):
    formula, freq, _, _ = SETS[name]
    return rc.ReconciledForecaster(*models, structure=formula, freq=freq, time="date", **options)


def units_and_revenue():
    sales = retail().sales.groupby(["product", "date"], as_index=False).agg(units=("sales", "sum"))
    price = sales["product"].map({"Bread": 2, "Coffee": 8, "Fruit": 3, "Milk": 1}).astype(float)
    discount = np.random.default_rng(0).uniform(0, 0.1, len(sales))
    return sales.assign(revenue=sales["units"] * price * (1 - discount))


def predicting(model, sales, h):
    return model.fit(sales), lambda model: {"predict": model.predict(h)}


@cases(SETS)
def forecaster_default(name):
    h = SETS[name][2]
    return forecaster_of(name).fit(real_sales(name)), lambda model: {
        "predict": model.predict(h),
        "summary": str(model.summary()),
    }


@cases(["generation", "beverages", "m5_small"])
def forecaster_coverage(name):
    return predicting(forecaster_of(name, coverage=[0.8, 0.95]), real_sales(name), SETS[name][2])


@case
def forecaster_grains_daily():
    model = rc.ReconciledForecaster(freq="D", grains=["week", "month"], coverage=0.8, **REGIONS)
    return predicting(model, regional_sales(), 31)


@case
def forecaster_grains_monthly():
    model = forecaster_of("swiss_tourism", grains=["quarter", "year"])
    return predicting(model, real_sales("swiss_tourism"), 11)


@case
def forecaster_overrides():
    plan = pd.DataFrame(
        {
            "region": ["North", None, "West"],
            "date": pd.to_datetime(["2024-07-01", "2024-07-02", "2024-07-03"]),
            "plan": [0, 700, None],
            "cap": [None, None, 100],
        }
    )
    model = rc.ReconciledForecaster(freq="D", coverage=0.9, **REGIONS).fit(regional_sales())
    return model, lambda model: {
        "errors": model.predict(7, plan, fixed="plan", upper="cap"),
        "size": model.predict(7, plan, fixed="plan", upper="cap", spread="size"),
        "explain": model.explain(7, "South", "2024-07-02", plan, fixed="plan"),
    }


@case
def forecaster_budget():
    sales = real_sales("swiss_tourism").query("date < '2024-10'")
    plan = pd.DataFrame(
        {
            "canton": [None, "Aargau", "Zürich"],
            "date": pd.to_datetime(["2024-01-01", "2024-12-01", "2025-01-01"]),
            "grain": ["year", "month", "quarter"],
            "plan": [43e6, 50e3, 1.5e6],
        }
    )
    return forecaster_of("swiss_tourism", coverage=0.8).fit(sales), lambda model: {
        "predict": model.predict(6, plan, fixed="plan", spread="size")
    }


@cases(["auto", "named"])
def forecaster_closed(how):
    sales = retail().sales.query("product == 'Milk'").drop(columns="product")
    is_shut = (sales["store"] == "N1") & (sales["date"] >= "2024-03-10")
    is_unopened = (sales["store"] == "W1") & (sales["date"] < "2024-03-25")
    sales = sales.assign(sales=sales["sales"].mask(is_shut, 0))[~is_unopened]
    closed = "auto" if how == "auto" else ["N1", "S2"]
    model = rc.ReconciledForecaster(
        freq="D", closed=closed, **RETAIL | {"structure": "region/store"}
    )
    return model.fit(sales), lambda model: {
        "predict": model.predict(7),
        "n_closed": len(model.closed_),
    }


@case
def forecaster_ratio():
    early, late = split(units_and_revenue(), "2024-04-19")
    rise = pd.DataFrame({"product": ["Coffee"], "date": "2024-04-19", "measure": "price", "p": 9})
    model = rc.ReconciledForecaster(
        structure="product",
        freq="D",
        time="date",
        target=["units", "revenue"],
        ratios={"price": ("revenue", "units")},
    )
    return model.fit(early), lambda model: {
        "predict": model.predict(7),
        "planned": model.predict(7, rise, fixed="p", spread="size"),
        "updated": model.update(late).predict(7),
    }


@case
def forecaster_statsforecast():
    from statsforecast.models import AutoETS, SeasonalNaive

    models = [AutoETS(7, model="ANA"), SeasonalNaive(7), Smoother()]
    model = rc.ReconciledForecaster(models, freq="D", coverage=0.8, **REGIONS)
    return predicting(model, regional_sales(), 7)


@case
def forecaster_mlforecast():
    from mlforecast import MLForecast

    sales = regional_sales()
    sales["promo"] = (sales["date"].dt.day % 5 == 2).astype(float)
    sales["sales"] += 40 * sales["promo"]
    past, future = split(sales, "2024-06-24")
    base = MLForecast([Ridge()], freq="D", lags=[1, 7])
    model = rc.ReconciledForecaster(base, freq="D", horizon=7, **REGIONS).fit(past)
    return model, lambda model: {"predict": model.predict(7, future.drop(columns="sales"))}


def recent_median(table, h, freq):
    """A base model. The recorded pickles refer to it by its name."""
    recent = table.groupby("unique_id").tail(14).groupby("unique_id", as_index=False)
    ends = recent.agg(ds=("ds", "max"), y=("y", "median"))
    return pd.concat(ends.assign(ds=ends["ds"] + pd.Timedelta(days=k + 1)) for k in range(h))


@case
def forecaster_function():
    reconciler = rc.MinTReconciler(covariance="wls")
    model = rc.ReconciledForecaster(recent_median, reconciler, freq="D", horizon=7, **REGIONS)
    return predicting(model, regional_sales(), 7)


@case
def forecaster_update():
    early, late = split(real_sales("generation"), "2020-06-01")
    return forecaster_of("generation", coverage=0.9).fit(early), lambda model: {
        "predict": model.predict(7),
        "updated": model.update(late).predict(7),
    }


@case
def forecaster_backtest():
    model = forecaster_of("tourism_small", coverage=0.8).fit(real_sales("tourism_small"))
    return model, lambda model: {"backtest": model.backtest(4, n_windows=2)}


@case
def forecaster_polars():
    import polars as pl

    model = rc.ReconciledForecaster(freq="D", **REGIONS)
    return predicting(model, pl.from_pandas(regional_sales()), 7)


# The command

NUMBER = re.compile(r"[-+−]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
STORES = ["--structure", "region/store * product"]
DRINKS = ["--structure", "agency * sku"]


def numbers_in(text):
    found = NUMBER.findall(text)
    return np.array([float(one.replace(",", "").replace("−", "-")) for one in found])


class ReportTables(HTMLParser):
    """The text of each of a page's `tables`, with a line for each row."""

    def __init__(self, page):
        super().__init__()
        self.tables, self._is_inside = [], False
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        if tag == "table":
            self.tables.append("")
            self._is_inside = True
        elif self._is_inside and tag in ("tr", "td", "th"):
            self.tables[-1] += "\n" if tag == "tr" else " | "

    def handle_endtag(self, tag):
        if tag == "table":
            self._is_inside = False

    def handle_data(self, data):
        if self._is_inside:
            self.tables[-1] += " ".join(data.split())


def read_back(path):
    if path.suffix == ".csv":
        return pd.read_csv(path, float_precision="round_trip")
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    if path.suffix == ".html":
        found = ReportTables(path.read_text(encoding="utf-8")).tables
        return {"numbers": tuple(map(numbers_in, found)), "text": "\n".join(found)}
    sheets = pd.read_excel(path, sheet_name=None, header=None, engine="calamine")
    if "Notes" in sheets:  # Prose, whose lines may come and go.
        sheets["Notes"] = sheets["Notes"].to_csv(index=False, header=False)
    return sheets


def command(*arguments, status=0):
    """Run the command, and return what it printed and every file that it wrote."""
    before = set(Path().iterdir())
    out, notes = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(notes):
        found = main([str(one) for one in arguments])
    if found != status:
        raise RuntimeError(f"`{arguments[0]}` ended with {found}: {notes.getvalue()}")
    results = {path.name: read_back(path) for path in sorted(set(Path().iterdir()) - before)}
    if not results:  # Then the figures that it printed are its result.
        results["printed numbers"] = numbers_in(out.getvalue())
    return results | {"printed": out.getvalue(), "notes": notes.getvalue()}


def saved(table, name):
    table.to_csv(name, index=False)
    return name


def drinks(end="2017-10-01"):
    sales = real_sales("beverages").query("agency < 'Agency_04' and sku < 'SKU_05'")
    return saved(sales[sales["date"] < end], f"until-{end}.csv")


def forecast_drinks(*more):
    return command("forecast", drinks(), *DRINKS, "--horizon", 3, *more)


def retail_files():
    past, new = retail_tables()
    new = saved(new, "base.csv")
    return [new, *STORES, "--history", saved(past, "past.csv"), "--target", "sales"]


@case
def command_forecast_csv():
    sales = saved(real_sales("generation"), "sales.csv")
    flags = ["--horizon", 14, "--coverage", 0.9, "--backtest", 2, "-o", "out.csv"]
    return command("forecast", sales, "--structure", "kind/fuel/source", *flags)


@case
def command_forecast_wide():
    sales = pd.read_csv(drinks()).pivot(index=["agency", "sku"], columns="date", values="y")
    sales.reset_index().to_excel("wide.xlsx", index=False)
    flags = ["--horizon", 3, "--layout", "wide", "-o", "out.csv"]
    return command("forecast", "wide.xlsx", *DRINKS, *flags)


@case
def command_forecast_report():
    return forecast_drinks("--coverage", 0.8, "-o", "out.xlsx", "--report", "report.html")


@case
def command_plan_csv():
    Path("plan.csv").write_text(
        "agency,sku,2017-10,2017-11,2017\n"
        "Agency_01,Total,+10%,,\n"
        "Agency_02,SKU_01,,<=2000,\n"
        "Total,Total,,,+1%\n"
    )
    planned = forecast_drinks("--plan", "plan.csv", "-o", "out.xlsx", "--report", "report.html")
    flags = ["--actuals", drinks("2018-01-01"), "-o", "scores.csv", "--report", "scores.html"]
    return {"forecast": planned, "score": command("score", "out.xlsx", *DRINKS, *flags)}


@case
def command_plan_sheet():
    first = forecast_drinks("-o", "first.xlsx")
    book = openpyxl.load_workbook("first.xlsx")
    book["Plan"]["D2"], book["Plan"]["C3"] = "+5%", 500
    book.save("typed.xlsx")
    planned = forecast_drinks("--plan", "typed.xlsx", "-o", "agreed.xlsx")
    flags = ["--horizon", 2, "--plan", "agreed.xlsx", "-o", "next.xlsx"]
    later = command("forecast", drinks("2017-11-01"), *DRINKS, *flags)
    return {"first": first, "planned": planned, "later": later}


@case
def command_forecast_grains():
    sales = saved(regional_sales(), "sales.csv")
    flags = ["--horizon", 31, "--grains", "week,month", "-o", "out.xlsx"]
    return command("forecast", sales, "--structure", "region", *flags)


@case
def command_forecast_ratio():
    sales = saved(units_and_revenue(), "sales.csv")
    measures = ["--target", "units", "--target", "revenue", "--ratio", "price=revenue/units"]
    flags = ["--horizon", 7, "-o", "out.csv"]
    return command("forecast", sales, "--structure", "product", *measures, *flags)


@case
def command_run_report():
    flags = ["--coverage", 0.9, "--nonnegative", "-o", "out.xlsx", "--report", "report.html"]
    return command("run", *retail_files(), *flags)


@case
def command_run_overrides():
    base = saved(with_limits(retail().base_table), "base.csv")
    return command("run", base, *STORES, "--override", "pin", "--upper", "cap", "-o", "out.csv")


@case
def command_run_calendar():
    table = tables.aggregate(regional_sales(), grains=["day", "month"], **REGIONS)
    base = saved(with_forecasts(table)[["region", "date", "grain", "forecast"]], "base.csv")
    flags = ["--grain", "grain", "--method", "struc", "-o", "out.parquet"]
    return command("run", base, "--structure", "region", *flags)


@case
def command_check():
    base = retail_files()[0]
    return {
        "before": command("check", base, *STORES, status=1),
        "run": command("run", base, *STORES, "--method", "ols", "--fix", "total", "-o", "out.csv"),
        "after": command("check", "out.csv", *STORES),
    }


@case
def command_compare():
    methods = ["--method", "shr", "--method", "bottom-up", "--method", "struc"]
    return command("compare", *retail_files()[1:], *methods)


@case
def command_explain():
    return command("explain", *retail_files(), "--method", "shr", "--series", "North")
