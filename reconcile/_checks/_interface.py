"""Checks that a reconciler keeps its side of the interface."""

import pickle
from contextlib import suppress
from importlib.util import find_spec

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from reconcile._checks._case import Case
from reconcile._frames import new_frame
from reconcile._validation import STD
from reconcile.reconcilers import BOUNDS, FIXED


def adds_up(case: Case) -> None:
    """The result must add up, and so must each draw."""
    case.require_coherent(case.result)
    if STD in case.can.options:
        case.require_coherent(case.fitted.transform(case.base, std=case.std))
    if case.can.draws:
        case.require_coherent(np.vstack(case.fitted.sample(case.base, 3, 0)))


def obeys_limits(case: Case) -> None:
    """The result must obey `nonnegative`, `bounds` and `fixed` where they bind."""
    node, sums = case.hierarchy.bottom[0], case.hierarchy.constraints
    limit = np.where(np.arange(sums.n_nodes) == node, case.result - 3, np.nan)
    if FIXED in case.can.options:
        result = case.fitted.transform(case.base, fixed=limit)
        case.require_coherent(result)
        case.require_close(result, np.where(np.isnan(limit), result, limit))
    if BOUNDS in case.can.options:
        result = case.fitted.transform(case.base, bounds=(None, np.fmin(limit, np.inf)))
        case.require_coherent(result)
        case.require_close(result, np.fmin(result, limit))
    if case.unfitted.get_params().get("nonnegative") or case.fitted.driver.is_nonnegative():
        shift = np.outer(case.base[:, node] + 3, sums.summing[:, [0]].toarray())
        case.require_coherent(result := case.fitted.transform(case.base - shift))
        np.testing.assert_array_less(-1e-6, result[:, sums.bottom])


def leaves_input_alone(case: Case) -> None:
    """The input must not be changed, or handed back as the result."""
    tables = (*case.past, case.base)
    copies = [table.copy() for table in tables]
    if np.shares_memory(case.fit(*case.past).transform(case.base), case.base):
        raise ValueError("The result shares memory with the base forecasts.")
    np.testing.assert_array_equal(np.vstack(tables), np.vstack(copies))


def treats_rows_alone(case: Case) -> None:
    """A row's result must not depend on the other rows, or on the other draws."""
    case.require_close(case.fitted.predict(case.base[0]), case.result[0])
    draws = case.base + case.rng.normal(size=(2, *case.base.shape))
    each = np.array([case.fitted.transform(draw) for draw in draws])
    case.require_close(case.fitted.transform_samples(draws), each)


def fills_gaps(case: Case) -> None:
    """A missing forecast must be filled from the others."""
    case.base[1, case.hierarchy.bottom[-1]] = np.nan
    result, case.base = case.fitted.transform(case.base), np.nan_to_num(case.base)
    case.require_coherent(result)


def takes_frames(case: Case) -> None:
    """Frames of any kind must be matched by label, and come back in their own order."""
    order = case.rng.permutation(case.hierarchy.n_nodes)
    names = [case.hierarchy.names[node] for node in order]
    for backend in filter(find_spec, ("pandas", "polars")):
        *past, base = (new_frame(one[:, order], names, backend) for one in (*case.past, case.base))
        result = case.fit(*past).transform(base)
        case.require_close(result.to_numpy()[:, np.argsort(order)], case.result)
        np.testing.assert_equal((type(result), list(result.columns)), (type(base), names))


def takes_dask(case: Case) -> None:
    """Dask arrays must give what arrays in memory give."""
    if find_spec("dask") is None:
        return
    import dask.array as da

    lazy = case.fitted.transform(da.from_array(case.base, (2, -1)))
    case.require_close(lazy.compute(scheduler="synchronous"), case.result)
    if case.can.takes_dask:
        case.past[0][1] = np.nan
        with suppress(TypeError):  # Some covariances refuse, and say so.
            fitted = case.fit(*(da.from_array(one, (-1, 4)) for one in case.past))
            case.require_close(
                fitted.transform(case.base), case.fit(*case.past).transform(case.base)
            )


def clones_and_pickles(case: Case) -> None:
    """A clone must be unfitted, and a pickled copy must give the same result."""
    np.testing.assert_raises(NotFittedError, clone(case.fitted).transform, case.base)
    case.require_close(pickle.loads(pickle.dumps(case.fitted)).transform(case.base), case.result)


def is_linear(case: Case) -> None:
    """If its capabilities say linear, `projection_matrix()` must give its results."""
    if case.can.linear and not case.can.bounded:
        case.require_close(case.base @ case.fitted.projection_matrix().T, case.result)


def keeps_coherent(case: Case) -> None:
    """If its capabilities say keeps_coherent, its errors must follow from the base errors."""
    if case.can.keeps_coherent and not case.can.bounded:
        left = case.fitted.transform_residuals(case.actual - case.base)
        case.require_close(case.actual - left, case.result)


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
