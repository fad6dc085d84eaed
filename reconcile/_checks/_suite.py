"""Runs every check on drawn hierarchies."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np

from reconcile._checks import _hard_cases, _interface
from reconcile._checks._case import Case, drawn_hierarchies
from reconcile._messages import require_choice, require_count
from reconcile.reconcilers import Reconciler, as_reconciler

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
    reconciler, names = as_reconciler(reconciler), list(CHECKS if checks is None else checks)
    given, exempt = reconciler.driver.given_hierarchy(), reconciler.capabilities().exempt
    for name in (*names, *exempt):
        require_choice("A check's name", name, list(CHECKS))
    if unexplained := [name for name, reason in exempt.items() if not reason]:
        raise ValueError(f"Give the reason for being exempt from {unexplained[0]!r}.")
    for seed in range(random_state, random_state + require_count("n_rounds", n_rounds)):
        for hierarchy in [given] if given else drawn_hierarchies(np.random.default_rng(seed)):
            for name in (name for name in names if name not in exempt):
                try:
                    with warnings.catch_warnings(action="ignore"):
                        CHECKS[name](Case(reconciler, hierarchy, seed))
                except Exception as error:
                    raise AssertionError(
                        f"{type(reconciler).__name__} fails {name!r} on {hierarchy!r}, with "
                        f"random_state={seed}. {CHECKS[name].__doc__}\n"
                        f"{type(error).__name__}: {error}"
                    ) from error
