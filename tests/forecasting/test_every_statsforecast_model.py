"""Every model class of statsforecast, through us and through `StatsForecast`.

The errors are known in that they can be measured: the histories are long, and the model is scored
on the next days of many more series than the one whose interval is looked at.
"""

import inspect
import warnings

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from two_shops import days, two_shops

import reconcile as rc
from reconcile.probabilistic import GaussianReconciler
from reconcile.tables import aggregate

models = pytest.importorskip("statsforecast.models")
pytestmark = pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")

REQUIRED_ARGUMENTS = {
    "alpha": 0.5,
    "alpha_d": 0.3,
    "alpha_p": 0.3,
    "constant": 100.0,
    "lags": 2,
    "model": LinearRegression(),
    "season_length": 7,
    "test_size": 7,
    "window_size": 3,
}
QUICK = {"Naive", "WindowAverage", "ConstantModel"}
N_PAST = 210
N_STEPS = 7
# How many series are forecast, and on how many others the true errors are measured.
SIZES = dict.fromkeys(["AutoARIMA", "AutoMFLES", "AutoTBATS", "TBATS"], (2, 8))
USUAL_SIZES = (8, 30)
# The noise is added to a steady weekly pattern, or summed into a random walk.
DATA = ["weekly", "walk"]


def cases():
    for name, kind in vars(models).items():
        is_model = inspect.isclass(kind) and hasattr(kind, "predict_in_sample")
        if is_model and name != "NaNModel":  # It fails on every series, which has its own test.
            yield pytest.param(name, marks=[] if name in QUICK else pytest.mark.long)


def model_named(name):
    kind = getattr(models, name)
    arguments = {
        argument: REQUIRED_ARGUMENTS[argument]
        for argument, parameter in inspect.signature(kind).parameters.items()
        if parameter.default is parameter.empty or argument == "season_length"
        if argument in REQUIRED_ARGUMENTS
    }
    if name == "UCM":
        arguments = {}
    return kind(**arguments)


def simulated(data, n_shops, seed):
    dates = days(N_PAST + N_STEPS)
    noise = np.random.default_rng(seed).standard_normal((n_shops, len(dates)))
    values = 100 + noise.cumsum(axis=1)
    if data == "weekly":
        values = 100 + 3 * noise + 10 * (dates.day_of_week.to_numpy() >= 5)
    table = two_shops(dates, 0, **{f"S{shop}": values[shop] for shop in range(n_shops)})
    table["x"] = np.random.default_rng(seed + 1).uniform(size=len(table))
    is_past = table["ds"] < dates[N_PAST]
    return table[is_past], table[~is_past]


def by_statsforecast(model, past, later, id_col):
    """Where the model fails, its fallback is the mean that stands in with us."""
    from statsforecast import StatsForecast

    future = later.drop(columns="y") if "x" in past else None
    with warnings.catch_warnings(action="ignore"):
        fitted = StatsForecast([model], "D", fallback_model=models.WindowAverage(12)).fit(
            past, id_col=id_col
        )
        result = fitted.predict(N_STEPS, X_df=future)
    return result.set_axis([id_col, "ds", "own"], axis=1)


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("name", list(cases()))
def test_a_model_of_statsforecast(name, data):
    model = model_named(name)
    n_shops, n_others = SIZES.get(name, USUAL_SIZES)
    columns = ["shop", "ds", "y", "x"] if name == "SklearnModel" else ["shop", "ds", "y"]
    past, later = (table[columns] for table in simulated(data, n_shops, 0))
    intervals = GaussianReconciler(rc.BottomUpReconciler())
    forecaster = rc.ReconciledForecaster(
        model, intervals, structure="shop", freq="D", coverage=0.9, nonnegative=False
    )
    result = forecaster.fit(past).predict(N_STEPS, later.drop(columns="y"))

    both = result.merge(by_statsforecast(model, past, later, "shop"))
    assert len(both) == n_shops * N_STEPS
    assert both["base"].to_numpy() == pytest.approx(both["own"], rel=1e-4)
    if name != "SklearnModel":
        summed = aggregate(past, structure="shop").query("unique_id == 'total'")
        summed = summed[["unique_id", "ds", "y"]]
        total = by_statsforecast(model, summed, later, "unique_id")
        assert result["base"][:N_STEPS].to_numpy() == pytest.approx(total["own"], rel=1e-4)

    past, later = (table[columns] for table in simulated(data, n_others, 2))
    tested = later.merge(by_statsforecast(model, past, later, "shop"))
    true_size = np.sqrt(np.mean((tested["y"] - tested["own"]) ** 2))
    deviations = (both["forecast-hi-90"] - both["forecast-lo-90"]) / (2 * 1.6449)
    assert 0.65 < np.sqrt(np.mean(deviations**2)) / true_size < 1.5
