"""Checks that a reconciler keeps its side of the interface.

Each takes a `Case`, and raises if the reconciler fails. Its docstring is part of that message.
"""

import pickle
from importlib.util import find_spec

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from reconcile._checks._case import Case
from reconcile._frames import new_frame
from reconcile._steps import STD
from reconcile.linalg import Array
from reconcile.reconcilers import BOUNDS, FIXED

_BINDING = 3  # A limit that is so many deviations away from a result binds for sure.
_WILD = 100  # Deviations.
_BELOW_ZERO = -1e-6  # A solver may miss zero by this much, on data whose deviations are 1.


def adds_up(case: Case) -> None:
    """The result must add up, and so must each draw."""
    case.require_coherent(case.result)
    if STD in case.abilities.options:
        case.require_coherent(case.fitted.transform(case.base, std=case.std))
    if case.abilities.draws:
        draws = case.fitted.sample(case.base, 3, 0)
        case.require_coherent(np.vstack(draws))


def obeys_limits(case: Case) -> None:
    """The result must obey `nonnegative`, `bounds` and `fixed` where they bind."""
    node = case.hierarchy.bottom[0]
    is_limited = np.arange(case.hierarchy.n_nodes) == node
    limit = case.result - _BINDING
    if FIXED in case.abilities.options:
        result = case.fitted.transform(case.base, fixed=np.where(is_limited, limit, np.nan))
        case.require_coherent(result)
        case.require_close(result, np.where(is_limited, limit, result))
    if BOUNDS in case.abilities.options:
        upper = np.where(is_limited, limit, np.inf)
        result = case.fitted.transform(case.base, bounds=(None, upper))
        case.require_coherent(result)
        case.require_close(result, np.fmin(result, upper))
    if case.unfitted.get_params().get("nonnegative") or case.fitted.driver.is_nonnegative():
        # Take the node's forecast below zero, and lower its sums along with it.
        weights_in_sums = case.hierarchy.constraints.summing[:, [0]].toarray()
        shift = np.outer(case.base[:, node] + _BINDING, weights_in_sums)
        result = case.fitted.transform(case.base - shift)
        case.require_coherent(result)
        np.testing.assert_array_less(_BELOW_ZERO, result[:, case.hierarchy.bottom])


def leaves_input_alone(case: Case) -> None:
    """The input must not be changed, or handed back as the result."""
    tables = [case.past_base, case.past_actuals, case.base]
    before = np.vstack(tables)
    if np.shares_memory(case.result, case.base):
        raise ValueError("The result shares memory with the base forecasts.")
    np.testing.assert_array_equal(np.vstack(tables), before)


def treats_rows_alone(case: Case) -> None:
    """A row's result must not depend on the other rows, or on the other draws."""
    case.require_close(case.fitted.predict(case.base[0]), case.result[0])
    spread = np.minimum(case.deviations, 1.0)  # A ratio varies far less than a count.
    draws = case.base + spread * case.rng.normal(size=(2, *case.base.shape))
    one_by_one = np.array([case.fitted.transform(draw) for draw in draws])
    case.require_close(case.fitted.transform_samples(draws), one_by_one)


def fills_gaps(case: Case) -> None:
    """A missing forecast must be filled from the others."""
    base = case.base.copy()
    base[1, case.hierarchy.bottom[-1]] = np.nan
    case.require_coherent(case.fitted.transform(base))


def takes_frames(case: Case) -> None:
    """Frames of any kind must be matched by label, and come back in their own order."""
    order = case.rng.permutation(case.hierarchy.n_nodes)
    names = [case.hierarchy.names[node] for node in order]
    for library in ("pandas", "polars"):
        if find_spec(library) is None:
            continue
        past_base = new_frame(case.past_base[:, order], names, library)
        past_actuals = new_frame(case.past_actuals[:, order], names, library)
        base = new_frame(case.base[:, order], names, library)
        result = case.fit(past_base, past_actuals).transform(base)
        case.require_close(result.to_numpy()[:, np.argsort(order)], case.result)
        np.testing.assert_equal(type(result), type(base))
        np.testing.assert_equal(list(result.columns), names)


def takes_dask(case: Case) -> None:
    """Dask arrays must give what arrays in memory give."""
    if find_spec("dask") is None:
        return
    import dask.array as da

    lazy_result = case.fitted.transform(da.from_array(case.base, chunks=(2, -1)))
    case.require_close(lazy_result.compute(scheduler="synchronous"), case.result)
    if not case.abilities.takes_dask:
        return

    case.past_base[1] = np.nan
    lazy_base = da.from_array(case.past_base, chunks=(-1, 4))
    lazy_actuals = da.from_array(case.past_actuals, chunks=(-1, 4))
    got = case.fit(lazy_base, lazy_actuals).transform(case.base)
    expected = case.fit(case.past_base, case.past_actuals).transform(case.base)
    case.require_close(got, expected)


def clones_and_pickles(case: Case) -> None:
    """A clone must be unfitted, and a pickled copy must give the same result."""
    np.testing.assert_raises(NotFittedError, clone(case.fitted).transform, case.base)
    copy = pickle.loads(pickle.dumps(case.fitted))
    case.require_close(copy.transform(case.base), case.result)


def is_linear(case: Case) -> None:
    """If its capabilities say linear, `projection_matrix()` must give its every result."""
    if not case.abilities.has_matrix or case.abilities.bounded:
        return
    matrix = case.fitted.projection_matrix()
    case.require_close(case.base @ matrix.T, case.result)
    if case.abilities.linear:
        wild = _with_wild_forecasts(case)
        case.require_close(wild @ matrix.T, case.fitted.transform(wild))


def keeps_coherent(case: Case) -> None:
    """If its capabilities say keeps_coherent, its errors must follow from the base errors."""
    if case.abilities.keeps_coherent and not case.abilities.bounded:
        errors = case.fitted.transform_residuals(case.actual - case.base)
        case.require_close(case.actual - errors, case.result)
        wild = _with_wild_forecasts(case)
        errors = case.fitted.transform_residuals(case.actual - wild)
        case.require_close(case.actual - errors, case.fitted.transform(wild))


def _with_wild_forecasts(case: Case) -> Array:
    """Return the base forecasts with one far off in each row: first, last, and in between."""
    wild = case.base.copy()
    nodes = np.linspace(0, case.hierarchy.n_nodes - 1, len(wild)).astype(int)
    wild[np.arange(len(wild)), nodes] += _WILD * case.deviations[nodes]
    return wild


CHECKS = (
    adds_up,
    obeys_limits,
    leaves_input_alone,
    treats_rows_alone,
    fills_gaps,
    takes_frames,
    takes_dask,
    clones_and_pickles,
    is_linear,
    keeps_coherent,
)
