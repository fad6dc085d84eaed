"""Runs every check on drawn hierarchies."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np

from reconcile._checks import _hard_cases, _interface
from reconcile._checks._case import Case, RatioCase, drawn_hierarchies
from reconcile._messages import require_choice, require_count
from reconcile._steps import steps_of
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import RatioReconciler, Reconciler, as_reconciler

CHECKS: dict[str, Callable[[Case], None]] = {
    check.__name__: check for check in (*_interface.CHECKS, *_hard_cases.CHECKS)
}


def check_reconciler(
    reconciler: Reconciler,
    *,
    random_state: int = 0,
    n_rounds: int = 1,
    checks: Iterable[str] | None = None,
) -> None:
    """Raise an `AssertionError` that names the first of our common checks that a reconciler fails.

    Copies of it are fitted on generated data, for its own hierarchy or else for drawn ones of each
    kind: crossed, ragged and with single children. Its options and intervals are checked too.
    docs/extending.md lists the checks. Those in `capabilities().exempt` are left out.

    Parameters
    ----------
    reconciler : reconciler
        It is left as it is.
    random_state : int
        The seed of the first round.
    n_rounds : int
        How many times to draw hierarchies and data.
    checks : names, optional
        Run only these.

    Examples
    --------
    >>> from reconcile import MinTReconciler
    >>> check_reconciler(MinTReconciler(covariance="wlsv"))
    """
    reconciler = as_reconciler(reconciler)
    names = _names_to_run(reconciler, checks)
    n_rounds = require_count("n_rounds", n_rounds)
    for seed in range(random_state, random_state + n_rounds):
        for hierarchy in _hierarchies_for(reconciler, seed):
            for name in names:
                _run_check(name, reconciler, hierarchy, seed)


def _names_to_run(reconciler: Reconciler, checks: Iterable[str] | None) -> list[str]:
    """Return the checks that were asked for, less those from which the reconciler is exempt."""
    if checks is None:
        checks = CHECKS
    names = list(checks)
    exempt = reconciler.capabilities().exempt
    for name in (*names, *exempt):
        require_choice("A check's name", name, list(CHECKS))
    for name, reason in exempt.items():
        if not reason:
            raise ValueError(f"Give the reason for being exempt from {name!r}.")
    return [name for name in names if name not in exempt]


def _hierarchies_for(reconciler: Reconciler, seed: int) -> Iterable[Hierarchy]:
    """Return the reconciler's own hierarchy, or else drawn ones of each kind."""
    given = reconciler.driver.given_hierarchy()
    if given is not None:
        return [given]
    return drawn_hierarchies(np.random.default_rng(seed))


def _case_for(reconciler: Reconciler, hierarchy: Hierarchy, seed: int) -> Case:
    if any(isinstance(step, RatioReconciler) for step in steps_of(reconciler)):
        return RatioCase(reconciler, hierarchy, seed)
    return Case(reconciler, hierarchy, seed)


def _run_check(name: str, reconciler: Reconciler, hierarchy: Hierarchy, seed: int) -> None:
    """Run one check. Any error in it becomes an `AssertionError` that says how to repeat it."""
    check = CHECKS[name]
    try:
        with warnings.catch_warnings(action="ignore"):
            check(_case_for(reconciler, hierarchy, seed))
    except Exception as error:
        raise AssertionError(
            f"{type(reconciler).__name__} fails {name!r} on {hierarchy!r}, with "
            f"random_state={seed}. {check.__doc__}\n"
            f"{type(error).__name__}: {error}"
        ) from error
