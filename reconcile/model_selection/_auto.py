"""A reconciler that chooses its own method."""

from typing import Any

import numpy as np
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.validation import check_is_fitted

from reconcile._messages import counted, listed, silenced, warn
from reconcile._typing import Bounds, Candidates, NodeSelector, Splitter
from reconcile._validation import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import mean_of, relative_logs
from reconcile.model_selection._candidates import default_candidates, named_candidates, with_limits
from reconcile.model_selection._held_out import cross_validate
from reconcile.model_selection._stacking import stacking_weights
from reconcile.reconcilers import Blend, Limits, MinTReconciler, Reconciler, fit_inner

_FOLDS = 5
_FEWEST_ROWS = 3


class AutoReconciler(Blend):
    """Cross-validates several methods over whole rows, and takes a weighted mean of them.

    The weights minimise the cross-validated AvgRelMSE, with a pull towards equal weights that
    fades as rows are added.

    Parameters
    ----------
    hierarchy : Hierarchy
    candidates : list or dict of reconcilers or covariance names, optional
        By default, a list that suits the hierarchy's kind and size and the number of rows.
    cv : int or splitter, optional
        By default five blocks of consecutive rows.
    n_jobs : int, optional
        How many candidates to fit at once.
    combine : bool
        If False, keep only the best candidate.
    nonnegative, bounds, immutable
        Passed on to the candidates. Cross-validation leaves out the first two.

    Attributes
    ----------
    cv_results_ : dict of columns
        For each `candidate`: its `mean_test_score` (1 − AvgRelMSE over all held-out rows),
        `rank_test_score`, `weight`, and any `error` that ruled it out.
    weights_ : array
        The weights of `reconcilers_`, the fitted candidates that are in the mean.
    cv_score_ : float
        The held-out score of that mean. The weights were chosen on it, so it is a little rosy.

    Examples
    --------
    >>> from reconcile.datasets import make_retail
    >>> data = make_retail()
    >>> auto = AutoReconciler(data.hierarchy).fit(data.residuals)
    >>> auto.cv_results_["candidate"]
    ['wlsv', 'shr', 'sam']
    >>> auto.score(data.base, data.actual) > 0
    True
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        *,
        candidates: Candidates | None = None,
        cv: Splitter | None = None,
        n_jobs: int | None = None,
        combine: bool = True,
        nonnegative: bool | str = False,
        bounds: Bounds | None = None,
        immutable: NodeSelector | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.candidates = candidates
        self.cv = cv
        self.n_jobs = n_jobs
        self.combine = combine
        self.nonnegative = nonnegative
        self.bounds = bounds
        self.immutable = immutable

    def summary(self) -> str:
        """Say in one paragraph what was chosen, and why."""
        check_is_fitted(self)
        results = self.cv_results_
        names, weights, scores = (
            results[key] for key in ("candidate", "weight", "mean_test_score")
        )
        shares = [f"{names[at]} ({weights[at]:.0%})" for at in np.argsort(-weights) if weights[at]]
        text = f"The forecasts are the weighted mean of {', '.join(shares)}."
        if len(shares) == 1:
            text = f"The forecasts are those of {names[np.argmax(weights)]}."
        if np.isnan(self.cv_score_):
            return f"{text} With {counted(self._n_rows, 'row')} of errors, there is no test."
        tried = [
            f"{names[at]} {1 - scores[at]:.3f}" for at in np.argsort(-scores) if scores[at] < np.inf
        ]
        failed = [
            f" {name} failed: {error}"
            for name, error in zip(names, results["error"], strict=True)
            if error
        ]
        return (
            f"{text} On {counted(self._n_rows, 'row')} of past errors, held out in blocks, the "
            f"mean squared error relative to the base forecasts was {1 - self.cv_score_:.3f} "
            f"(below 1 is a gain). Alone, they scored: {', '.join(tried)}.{''.join(failed)}"
        )

    def _given_members(self) -> list[Reconciler]:
        given = ["shr"] if self.candidates is None else self.candidates
        return list(named_candidates(given).values())

    def given_hierarchy(self) -> Hierarchy | None:
        return self.hierarchy or super().given_hierarchy()

    def learn(self, history: History) -> None:
        residuals = history.required_residuals("AutoReconciler")
        Limits(self._columns, self.nonnegative, self.bounds, self.immutable)  # Fails early.
        # What is wrong with the data is said once, not by every candidate.
        fit_inner(MinTReconciler(covariance="wlsv"), history, self._columns)
        self._n_rows, folds = len(residuals), self._folds(residuals)
        candidates = self._candidates(min((len(train) for train, _ in folds), default=1))
        trials = [with_limits(one, immutable=self.immutable) for one in candidates.values()]
        products, base, errors = cross_validate(trials, history, folds, self._columns, self.n_jobs)

        members: dict[int, Reconciler] = {}
        while True:
            weights = self._weights(products, base, errors, list(candidates))
            for index in set(np.flatnonzero(weights).tolist()) - members.keys():
                limited = with_limits(
                    trials[index], nonnegative=self.nonnegative, bounds=self.bounds
                )
                try:
                    with silenced():
                        members[index] = fit_inner(limited, history, self._columns)
                    if (
                        members[index].capabilities().keeps_coherent
                        and members[index].capabilities().linear
                    ):
                        members[index].apply_map(np.nan_to_num(residuals[-1:].T))  # It may diverge.
                except Exception as error:
                    errors[index] = str(error) or repr(error)
            if not any(errors[index] for index in np.flatnonzero(weights)):
                break
        self.reconcilers_ = [members[index] for index in np.flatnonzero(weights).tolist()]
        self.weights_ = weights[weights > 0]
        self._record(list(candidates), products, base, errors, weights)

    def _folds(self, residuals: Array) -> list[tuple[Array, Array]]:
        if self.cv is not None:
            return list(check_cv(self.cv).split(residuals))
        rows = np.flatnonzero(~np.isnan(residuals).all(axis=1))
        if len(rows) < _FEWEST_ROWS:
            return []
        return [(rows[a], rows[b]) for a, b in KFold(min(_FOLDS, len(rows))).split(rows)]

    def _candidates(self, n_rows: int) -> dict[str, Reconciler]:
        if self.candidates is None:
            only_mint = self.bounds is not None or self.immutable is not None
            return default_candidates(self.hierarchy_, n_rows, only_mint=only_mint)
        candidates = named_candidates(self.candidates)
        for candidate in candidates.values():
            with_limits(candidate, nonnegative=self.nonnegative, bounds=self.bounds)
        return candidates

    def _weights(self, products: Array, base: Array, errors: list[str], names: list[str]) -> Array:
        usable = np.flatnonzero([not error for error in errors])
        if not len(usable):
            raise ValueError(f"Every candidate failed. The first, {names[0]}, with: {errors[0]}")
        weights, own = np.zeros(len(errors)), products[base > 0][:, usable][:, :, usable]
        if not len(own):
            weights[usable if self.combine else usable[0]] = 1.0
        elif self.combine:
            weights[usable] = stacking_weights(own / base[base > 0, None, None], self._n_rows)
        else:
            weights[usable[np.argmax(_scores(products, base)[usable])]] = 1.0
        return weights / weights.sum()

    def _record(
        self, names: list[str], products: Array, base: Array, errors: list[str], weights: Array
    ) -> None:
        scores = np.where([bool(error) for error in errors], np.nan, _scores(products, base))
        self.cv_results_: dict[str, Any] = {
            "candidate": names,
            "mean_test_score": scores,
            "rank_test_score": np.argsort(np.argsort(-scores, kind="stable")) + 1,
            "weight": weights,
            "error": errors,
        }
        logs = relative_logs(np.maximum(products @ weights @ weights, 0.0), base)
        self.cv_score_: float = 1 - float(np.exp(mean_of(logs)))
        if self.candidates is not None and any(errors):
            failed = [name for name, error in zip(names, errors, strict=True) if error]
            warn(
                f"Left out {listed(failed)}, which failed. The first: {next(filter(None, errors))}"
            )


def _scores(products: Array, base: Array) -> Array:
    squares = np.diagonal(products, axis1=1, axis2=2).T
    return 1 - np.exp([mean_of(relative_logs(one, base)) for one in squares])
