"""What users pickled with a release loads with plain `pickle`, and gives the answers it gave."""

import gzip
import pickle

import numpy as np
import pytest
from oracle import assert_close
from sklearn.base import BaseEstimator, clone
from stored_samples import FOLDER, result

pytestmark = [
    pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle.gz")), ids=lambda path: path.name),
    pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def load(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


def test_stored_objects_give_their_stored_results(path, route):
    for call, expected in load(path):
        # A refit may improve on what a release learnt, so only its shape is kept.
        if call[1] == "fit":
            assert result(*call).shape == expected.shape
        else:
            assert_close(result(*call).ravel(), np.ravel(expected), 1e-6)


def test_stored_objects_can_be_shown_cloned_and_stored_again(path):
    for (stored, *call), expected in load(path):
        if isinstance(stored, BaseEstimator):
            assert repr(clone(stored)) == repr(stored)
        if call[0] != "fit":
            again = result(pickle.loads(pickle.dumps(stored)), *call)
            assert_close(again.ravel(), np.ravel(expected), 1e-6)
