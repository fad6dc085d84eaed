"""The tests that every reconciler must pass, ours and users' alike."""

import pickle

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from reconcile._typing import TableLike
from reconcile._validation import HORIZON
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
)
from reconcile.linalg import Array
from reconcile.reconcilers import Reconciler, as_reconciler

_ROWS = 24
_TOLERANCE = 1e-6  # Of each node's own size.


def check_reconciler(reconciler: Reconciler, *, random_state: int = 0) -> None:
    """Raise an `AssertionError` that names the first of our common checks that a reconciler fails.

    Copies of it are fitted on generated data, for its own hierarchy or else for one of each kind.
    They must add up, leave their input alone, treat each row as in any other call, fill gaps, take
    frames, clone and pickle, and do what their `capabilities()` say.

    >>> from reconcile import MinTReconciler
    >>> check_reconciler(MinTReconciler(covariance="wlsv"))
    """
    reconciler = as_reconciler(reconciler)
    given = reconciler.given_hierarchy()
    for hierarchy in [given] if given else _hierarchies():
        for check in _CHECKS:
            try:
                check(_Case(reconciler, hierarchy, np.random.default_rng(random_state)))
            except Exception as error:
                raise AssertionError(
                    f"{type(reconciler).__name__} fails on {hierarchy!r}. {check.__doc__}\n"
                    f"{type(error).__name__}: {error}"
                ) from error


def _hierarchies() -> list[Hierarchy]:
    keys = {"a": [1, 1, 1, 1, 2, 2, 2], "b": [1, 1, 2, 2, 3, 3, 4], "c": [1, 2, 1, 2, 1, 2, 1]}
    tree = CrossSectionalHierarchy.from_keys(keys, "a/b")
    both = CrossTemporalHierarchy(tree, TemporalHierarchy(2))
    return [CrossSectionalHierarchy.from_keys(keys, "a/b * c"), TemporalHierarchy(6), both]


class _Case:
    """Generated data, and a copy of the reconciler that is fitted on it."""

    def __init__(
        self, reconciler: Reconciler, hierarchy: Hierarchy, rng: np.random.Generator
    ) -> None:
        self.hierarchy, self.rng = hierarchy, rng
        level = rng.uniform(20, 40, hierarchy.n_bottom)
        actual = hierarchy.aggregate(level + rng.normal(size=(_ROWS + 3, len(level))))
        noise = rng.normal(size=actual.shape) * np.sqrt(hierarchy.constraints.sizes())
        base = hierarchy.aggregate(level) + 0.7 * noise
        self.past, self.base, self.actual = (base[3:], actual[3:]), base[:3], actual[:3]
        self.unfitted = clone(reconciler)
        if reconciler.given_hierarchy() is None:
            names = self.unfitted.get_params()
            unset = [name for name in names if name.rpartition("__")[2] == "hierarchy"]
            self.unfitted.set_params(**dict.fromkeys(unset, hierarchy))
        self.fitted = self.fit(*self.past)
        self.can, self.result = self.fitted.capabilities(), self.fitted.transform(self.base)

    def fit(self, *past: TableLike) -> Reconciler:
        copy = clone(self.unfitted)
        by_step = HORIZON in copy.capabilities().options
        return copy.fit(*past, **{"horizon": np.arange(_ROWS) % 3 + 1} if by_step else {})

    def require_close(self, got: TableLike, expected: Array) -> None:
        size = np.abs(self.base).max(axis=0)
        np.testing.assert_allclose(np.asarray(got) / size, expected / size, 0, _TOLERANCE, False)

    def require_coherent(self, rows: Array) -> None:
        summed = self.hierarchy.aggregate(rows[:, self.hierarchy.bottom])
        self.require_close(rows, summed if self.can.adds_up else np.nan_to_num(rows))


def _adds_up(case: _Case) -> None:
    """The result must add up."""
    case.require_coherent(case.result)


def _leaves_input_alone(case: _Case) -> None:
    """The input must not be changed, or handed back as the result."""
    tables = (*case.past, case.base)
    copies = [table.copy() for table in tables]
    if np.shares_memory(case.fit(*case.past).transform(case.base), case.base):
        raise ValueError("The result shares memory with the base forecasts.")
    np.testing.assert_array_equal(np.vstack(tables), np.vstack(copies))


def _treats_rows_alone(case: _Case) -> None:
    """A row's result must not depend on the other rows, or on the other draws."""
    case.require_close(case.fitted.predict(case.base[0]), case.result[0])
    draws = case.base + case.rng.normal(size=(2, *case.base.shape))
    each = np.array([case.fitted.transform(draw) for draw in draws])
    case.require_close(case.fitted.transform_samples(draws), each)


def _fills_gaps(case: _Case) -> None:
    """A missing forecast must be filled from the others."""
    case.base[1, case.hierarchy.bottom[-1]] = np.nan
    result, case.base = case.fitted.transform(case.base), np.nan_to_num(case.base)
    case.require_coherent(result)


def _takes_frames(case: _Case) -> None:
    """Frames must be matched by label, and come back in their own order."""
    order, names = case.rng.permutation(case.hierarchy.n_nodes), list(case.hierarchy.names)
    *past, base = (
        pd.DataFrame(one, columns=names).iloc[:, order] for one in (*case.past, case.base)
    )
    case.require_close(case.fit(*past).transform(base).iloc[:, np.argsort(order)], case.result)


def _clones_and_pickles(case: _Case) -> None:
    """A clone must be unfitted, and a pickled copy must give the same result."""
    np.testing.assert_raises(NotFittedError, clone(case.fitted).transform, case.base)
    case.require_close(pickle.loads(pickle.dumps(case.fitted)).transform(case.base), case.result)


def _is_linear(case: _Case) -> None:
    """If its capabilities say linear, `projection_matrix()` must give its results."""
    if case.can.linear and not case.can.bounded:
        case.require_close(case.base @ case.fitted.projection_matrix().T, case.result)


def _keeps_coherent(case: _Case) -> None:
    """If its capabilities say keeps_coherent, its errors must follow from the base errors."""
    if case.can.keeps_coherent and not case.can.bounded:
        left = case.fitted.transform_residuals(case.actual - case.base)
        case.require_close(case.actual - left, case.result)


_CHECKS = (
    _adds_up,
    _leaves_input_alone,
    _treats_rows_alone,
    _fills_gaps,
    _takes_frames,
    _clones_and_pickles,
    _is_linear,
    _keeps_coherent,
)
