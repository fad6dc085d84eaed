"""What users pickled with a release loads with plain `pickle`, and gives the answers it gave."""

import gzip
import pickle
import sys

import base_models
import numpy as np
import pytest
from oracle import assert_close, assert_same_draws
from sklearn.base import BaseEstimator, clone
from stored_samples import FOLDER, result, skip_unless_loadable

from reconcile import AutoReconciler, ReconciledForecaster
from reconcile.probabilistic import ConformalReconciler, CopulaReconciler

# The other files of the folder are read by test_stored_tables.py.
PATHS = [FOLDER / f"{name}.pickle.gz" for name in ("format_1", "format_1_wide", "format_2")]

pytestmark = [
    pytest.mark.parametrize("path", PATHS, ids=lambda path: path.name),
    pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


@pytest.fixture(autouse=True)
def _serve_the_stored_model(monkeypatch):
    """A forecaster of format 2 names its model as `test_forecaster.median`."""
    monkeypatch.setitem(sys.modules, "test_forecaster", base_models)


def load(path):
    pickled = gzip.decompress(path.read_bytes())
    skip_unless_loadable(pickled)
    return pickle.loads(pickled)


def assert_same_result(stored, call, expected):
    got = result(stored, *call).ravel()
    expected = np.ravel(expected)
    is_copula = isinstance(stored, CopulaReconciler) and call[0] in ("predict_interval", "sample")
    has_copula = isinstance(stored, ReconciledForecaster) and stored.coverage is not None
    if is_copula or has_copula:
        assert_same_draws(got, expected)
    else:
        assert_close(got, expected, 1e-6)


def assert_same_refit(path, stored, call, expected):
    if isinstance(stored, AutoReconciler):
        # It chooses for the user, so a new fit is free to choose better.
        got = result(stored, *call)
        assert got.shape == expected.shape
        assert stored.hierarchy_.incoherence(got) < 1e-9
    elif isinstance(stored, ConformalReconciler) and path.name.startswith("format_1"):
        # Format 1 learnt from every second row, and so calibrated on half of the seasons. That is
        # corrected (see docs/upgrading.md), so the results differ by the rows that they rest on.
        past, actuals = call[1]
        rows = np.arange(len(past))
        by_golden_ratio = np.argsort(rows * (5**0.5 - 1) / 2 % 1)
        learnt_from = np.sort(by_golden_ratio[len(rows) // 2 :])
        for chosen, answer in ((rows[::2], expected), (learnt_from, result(stored, *call))):
            inner = clone(stored.reconciler).fit(past[chosen], actuals[chosen])
            assert_close(answer, inner.transform(past[:2]), 1e-6)
    else:
        assert_same_result(stored, call, expected)


def test_stored_objects_give_their_stored_results(path, route):
    for (stored, *call), expected in load(path):
        if call[0] == "fit":
            assert_same_refit(path, stored, call, expected)
        else:
            assert_same_result(stored, call, expected)


def test_stored_objects_can_be_shown_cloned_and_stored_again(path):
    for (stored, *call), expected in load(path):
        if isinstance(stored, BaseEstimator):
            assert repr(clone(stored)) == repr(stored)
        if call[0] != "fit":
            assert_same_result(pickle.loads(pickle.dumps(stored)), call, expected)
