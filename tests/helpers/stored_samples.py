"""The objects that `tests/stored` keeps.

`python tests/helpers/stored_samples.py NAME` adds a file. Run it on the commit whose format is to
be kept. A file is never written again.
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import NAMES, TOTAL, random_problem
from reconciler_cases import RECONCILERS, Case
from scipy import sparse
from shop_sales import GRAINS, forecaster, sales
from sklearn.covariance import OAS
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import FunctionTransformer

import reconcile as rc
from reconcile import covariance, linalg, probabilistic

FOLDER = Path(__file__).parents[1] / "stored"
KINDS = ("weighted", "temporal", "cross_temporal")


def skip_unless_loadable(pickled):
    """Skip a pickle that holds objects of other libraries which this environment cannot load."""
    for library in ("statsforecast", "mlforecast"):
        if f"{library}.".encode() in pickled:
            pytest.importorskip(library)
    if b"StringDtype" in pickled:
        pytest.importorskip("pandas", minversion="2.3")


def result(stored, method, argument=None, options=None):
    """Call a method, and return its numbers. A dict stands for a frame, a tuple for arguments."""
    arguments = argument if isinstance(argument, tuple) else () if argument is None else (argument,)
    arguments = [pd.DataFrame(one) if isinstance(one, dict) else one for one in arguments]
    output = getattr(stored, method)(*arguments, **options or {})
    if isinstance(output, rc.Reconciler):
        return output.transform(arguments[0][:2])
    if isinstance(output, pd.DataFrame):
        return output.select_dtypes(float).to_numpy()
    return np.asarray(output, dtype=float)


def reconcilers():
    for name in RECONCILERS:
        for kind in ("tree", "temporal", "cross_temporal"):
            case = Case(name, kind)
            fitted, gappy = case.fit(), case.base.copy()
            gappy[0, 0] = np.nan
            yield fitted, "transform", gappy
            yield fitted, "score", (case.base, case.actuals[:3])
            if isinstance(fitted, probabilistic.ConformalReconciler):
                yield fitted, "predict_interval", case.base
            elif hasattr(fitted, "sample"):
                yield fitted, "predict_interval", case.base
                yield fitted, "sample", (case.base, 2, 0)
        case = Case(name, "temporal")
        yield case.reconciler, "fit", (case.past, case.actuals), case.params
        names = case.hierarchy.names
        fitted = case.fit(lambda rows, names=names: pd.DataFrame(rows, columns=names).iloc[:, ::-1])
        yield fitted, "transform", dict(zip(names, case.base.T.tolist(), strict=True))


def options():
    hierarchy, errors, base = random_problem("temporal", 1, 24, 0.5)
    actuals = hierarchy.aggregate(np.ones((24, hierarchy.n_bottom)))
    mint, shares = rc.MinTReconciler(hierarchy), np.arange(1.0, hierarchy.n_bottom + 1)
    limited = rc.MinTReconciler(hierarchy, nonnegative="kann", bounds=(None, {"k1": 1.0}))
    by_step = probabilistic.GaussianReconciler(rc.HorizonWiseReconciler(mint))
    by_step.fit(errors, horizon=np.arange(24) % 3 + 1)
    yield by_step, "predict_interval", base, {"horizon": [3, 1, 2], "std": 1 + np.abs(base)}
    rounded = rc.ReconcilerPipeline([("abs", FunctionTransformer(np.abs)), ("mint", mint)])
    for reconciler, method, given in (
        (limited, "transform", {"bounds": (0.1, None)}),
        (probabilistic.ConformalReconciler(limited), "predict_interval", {}),
        (probabilistic.BootstrapReconciler(limited, n_samples=20), "predict_interval", {}),
        (rc.AutoReconciler(hierarchy, nonnegative=True), "transform", {"bounds": (None, 9)}),
        (rc.BottomUpReconciler(hierarchy, nonnegative=True), "transform", {}),
        (rc.TopDownReconciler(hierarchy), "transform", {"proportions": shares}),
        (rc.LevelConditionalReconciler(hierarchy, nonnegative=True), "transform", {}),
        (rc.LevelConditionalReconciler(hierarchy, level=1), "transform", {"start": shares}),
        (rc.TwoStepReconciler(hierarchy, first="cross_sectional"), "transform", {}),
        (rc.IterativeReconciler(hierarchy), "incoherence_path", {}),
        (rc.BiasCorrector(), "transform", {}),
        (rounded, "transform", {}),
    ):
        yield reconciler.fit(actuals - errors, actuals), method, base, given


def covariances():
    """Every matrix class, on every kind of hierarchy. The test takes each down every route."""
    for kind in KINDS:
        hierarchy, errors, base = random_problem(kind, 0, 6)
        size = hierarchy.n_nodes
        band = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
        low_rank = linalg.LowRankMatrix(np.ones(size), errors.T)
        given = [np.arange(1.0, size + 1), band, band.toarray(), low_rank, OAS()]
        for one in [*NAMES, *["wishart"] * (kind != "weighted"), *given]:
            fitted = rc.MinTReconciler(hierarchy, one).fit(errors)
            yield fitted, "transform", base
        yield rc.MinTReconciler(hierarchy).fit(errors), "error_variance"
    for along in ("temporal", "cross_sectional"):
        for one in ("shr", "struc", OAS()):
            yield rc.MinTReconciler(hierarchy, one, along=along).fit(errors), "transform", base
    errors[:, :9] = 0.0
    yield rc.MinTReconciler(hierarchy, "bdshr").fit(errors), "transform", base
    hierarchy, errors, _ = random_problem("temporal", 0, 60)
    yield covariance.WishartCovariance().fit(errors, hierarchy=hierarchy), "summary"
    for name in ("shr", "acov"):
        yield (
            covariance.make_covariance(name).fit(errors, hierarchy=hierarchy).operator_,
            "to_dense",
        )
    data = rc.datasets.make_m5(30, n_residuals=4, n_forecasts=1)
    yield rc.MinTReconciler(data.hierarchy).fit(data.residuals), "transform", data.base


def hierarchies():
    kind = rc.CrossSectionalHierarchy
    for hierarchy in (
        TOTAL,
        kind.from_keys({"a": ["x", "x", "y"], "b": [1, 2, None]}, "a/b", drop_duplicates=True),
        kind.from_parents({"A": "T", "B": "T", "A1": "A"}),
        kind.from_summing_matrix([[1, 0], [1, 1], [0, 1]]),
        kind.from_constraints([[1, -1, -1], [2, -2, -2]]),
        rc.TemporalHierarchy(6, [3], aggregation="mean"),
        rc.CrossTemporalHierarchy(TOTAL, rc.TemporalHierarchy(2)),
    ):
        yield hierarchy, "incoherence", np.arange(hierarchy.n_nodes) ** 2


def others():
    rng = np.random.default_rng(0)
    features, parts = rng.normal(size=(2, 30, 2))
    regressor = rc.ReconciledRegressor(LinearRegression(), rc.MinTReconciler(TOTAL, "ols"))
    yield regressor.fit(features, parts), "predict", features[:2]
    errors = rng.normal(size=(30, 3))
    gaussian = probabilistic.GaussianReconciler(rc.MinTReconciler(TOTAL)).fit(errors)
    yield rc.metrics.make_skill_scorer("mae"), "__call__", (gaussian, errors)
    yield rc.metrics.make_distribution_scorer("pinball"), "__call__", (gaussian, errors)
    sales = pd.DataFrame({"shop": ["A", "B"] * 24, "ds": np.arange(48) // 2, "y": rng.random(48)})
    table = rc.tables.aggregate(sales, structure="shop", period=2)
    table = table.assign(model=table["y"] + rng.normal(size=len(table)), land="X")
    table["shop"] = table["shop"].astype(object).where(table["shop"].notna(), None)
    wrapper = probabilistic.GaussianReconciler(rc.MinTReconciler())
    fitted = rc.TableReconciler(wrapper, structure="shop", order="order", by="land").fit(table)
    future = table[table["ds"] < 2].drop(columns="y")
    yield fitted, "transform", future.to_dict("list")
    finest = table[table["order"] == 1].drop(columns="order")
    fitted, future = rc.TableReconciler(structure="shop").fit(finest), finest[finest["ds"] == 0]
    yield fitted, "transform", future.replace({"shop": {"B": "C"}}).to_dict("list")


def row_options():
    for kind in ("tree", "temporal", "cross_temporal"):
        hierarchy, errors, base = random_problem(kind, 2, 40)
        actuals = hierarchy.aggregate(np.full((40, hierarchy.n_bottom), 10.0))
        wild, fixed = base.copy(), np.full(base.shape, np.nan)
        wild[0, -1], fixed[1, 0] = 1e4, 3.0
        given = {"std": 1 + np.abs(base), "fixed": fixed}
        careful = rc.MinTReconciler(hierarchy, robust=True, rescale=True, nonnegative=True)
        for reconciler in (careful, rc.AutoReconciler(hierarchy)):
            yield reconciler.fit(errors), "transform", wild, given
            yield reconciler, "explain", (wild, 0)
        for wrapper in (
            probabilistic.GaussianReconciler(rc.MinTReconciler(hierarchy), cv=None),
            probabilistic.GaussianReconciler(rc.AutoReconciler(hierarchy)),
            probabilistic.CopulaReconciler(careful, marginal="count", n_samples=50),
        ):
            wrapper.fit(actuals - errors, actuals)
            yield wrapper, "predict_interval", np.abs(base), {"std": given["std"]}


def calendars():
    rng = np.random.default_rng(0)
    table = rc.tables.aggregate(sales(), structure="region/shop", grains=GRAINS)
    table = table.assign(**{name: table["y"] * rng.uniform(0.8, 1.2, len(table)) for name in "fg"})
    past, future = table[table["ds"] < "2024-03-01"], table[table["ds"] >= "2024-03-01"]
    future = future.drop(columns=["y", "unique_id"]).assign(cap=400.0).astype(object)
    future = future.where(future.notna(), None).to_dict("list")
    for reconciler, settings in (
        (rc.AutoReconciler(), {"combine": "both", "upper": "cap"}),
        ({"shr": rc.MinTReconciler(), "up": rc.BottomUpReconciler()}, {"models": "f"}),
        (probabilistic.GaussianReconciler(rc.MinTReconciler()), {"models": "f"}),
    ):
        fitted = rc.TableReconciler(reconciler, structure="region/shop", grain="grain", **settings)
        yield fitted.fit(past.drop(columns="unique_id")), "transform", future
    yield rc.tables.DateSplit(3), "get_n_splits"


def forecasters():
    from statsforecast.models import Naive

    yield forecaster(grains=GRAINS, coverage=0.9).fit(sales()), "predict", 21
    yield forecaster(Naive()).fit(sales(40)), "predict", 3


SAMPLES = (
    *(reconcilers, options, covariances, hierarchies, others),
    *(row_options, calendars, forecasters),
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", rc.exceptions.ReconcileWarning)
    calls = [call for samples in SAMPLES for call in samples()]
    # A call may refit or fill a cache, so its result comes from a copy.
    pairs = [(call, result(*pickle.loads(pickle.dumps(call)))) for call in calls]
    for call in calls[1::2]:
        if call[1] != "fit":
            result(*call)
    with (FOLDER / f"{sys.argv[1]}.pickle.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(pairs)))
