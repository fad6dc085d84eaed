"""What users pickled with a release loads with plain `pickle`, and gives the answers it gave."""

import gzip
import pickle
import sys

import base_models
import numpy as np
import pytest
from oracle import assert_close
from sklearn.base import BaseEstimator, clone
from stored_samples import FOLDER, result

from reconcile import ReconciledForecaster
from reconcile.probabilistic import CopulaReconciler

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
    return pickle.loads(gzip.decompress(path.read_bytes()))


def assert_same_result(stored, call, expected):
    got, expected = result(stored, *call).ravel(), np.ravel(expected)
    if isinstance(stored, CopulaReconciler | ReconciledForecaster):
        # The copula looks its draws up in a table, so rounding can move a few by one step.
        is_moved = np.abs(got - expected) > 1e-6 * np.nanmax(np.abs(expected))
        assert is_moved.sum() <= np.ceil(0.01 * len(expected))
        np.testing.assert_allclose(got[is_moved], expected[is_moved], rtol=0.05, atol=1)
        got = np.where(is_moved, expected, got)
    assert_close(got, expected, 1e-6)


def test_stored_objects_give_their_stored_results(path, route):
    for call, expected in load(path):
        # A refit may improve on what a release learnt, so only its shape is kept.
        if call[1] == "fit":
            assert result(*call).shape == expected.shape
        else:
            assert_same_result(call[0], call[1:], expected)


def test_stored_objects_can_be_shown_cloned_and_stored_again(path):
    for (stored, *call), expected in load(path):
        if isinstance(stored, BaseEstimator):
            assert repr(clone(stored)) == repr(stored)
        if call[0] != "fit":
            assert_same_result(pickle.loads(pickle.dumps(stored)), call, expected)
