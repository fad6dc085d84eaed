"""A reconciler that chooses its own method."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.validation import check_is_fitted

from reconcile._messages import counted, listed, silenced, warn
from reconcile._steps import Capabilities, Causes, in_units, with_settings
from reconcile._typing import Bounds, Candidates, NodeSelector, Splitter
from reconcile._validation import STD, Batch, Columns, History, without_empty_rows
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import mean_of, relative_logs
from reconcile.model_selection._candidates import (
    default_candidates,
    named_candidates,
    starting_point,
    with_limits,
)
from reconcile.model_selection._held_out import Trials, cross_validate
from reconcile.model_selection._stacking import level_loss, stacking_weights
from reconcile.reconcilers import (
    BOUNDS,
    FIXED,
    NO_NODE_LIMITS,
    Blend,
    BlendDriver,
    CautiousMinT,
    MinTReconciler,
    Reconciler,
    ReconcilerParts,
    WindowPlan,
    fit_inner,
    forecasting_methods,
    mean_of_plans,
    refuse_overrides,
)

_FOLDS = 5
_FEWEST_ROWS = 3


class AutoReconciler(Blend):
    """Cross-validates several methods over whole rows, and takes a weighted mean of them.

    It starts from the equal mean of methods that suit the hierarchy, or of your `candidates`, and
    leaves that only as far as the held-out errors, pooled by level, give real evidence. It is
    always robust. `transform` takes `bounds`, `fixed` and `std`, as `MinTReconciler` does, and
    trusts `std` only for disagreements of a size that the history shows.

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

    _careful: MinTReconciler | None = None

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

    def capabilities(self) -> Capabilities:
        can = replace(super().capabilities(), exempt=in_units("bounds", self.bounds is not None))
        if self.__sklearn_is_fitted__() and self._careful is None:
            return can
        return replace(can, options={*can.options, BOUNDS, FIXED, STD})

    def learn(self, history: History) -> None:
        if isinstance(self.cv, int | np.integer):  # A splitter may count on the rows as given.
            history = without_empty_rows(history)
        residuals = history.required_residuals("AutoReconciler")
        limits: dict[str, Any] = {"nonnegative": self.nonnegative, "bounds": self.bounds}
        # It says what is wrong with the data once, and stands in for what a candidate cannot do.
        careful = CautiousMinT(
            self.hierarchy_, "wlsv", immutable=self.immutable, robust=True, **limits
        )
        careful.driver.fit(history, self._columns)
        self._careful = careful
        self._n_rows, folds = len(residuals), self._folds(residuals)
        candidates = self._candidates(min((len(train) for train, _ in folds), default=1))
        tried = [
            with_limits(with_settings(one, robust=True, rescale=True), immutable=self.immutable)
            for one in candidates.values()
        ]
        trials = cross_validate(tried, history, folds, self._columns, self.n_jobs)
        start, margin = list(candidates), 0.0
        if self.candidates is None:
            start, margin = starting_point(start, residuals, self.hierarchy_.grid)

        members: dict[int, Reconciler] = {}
        while True:
            weights = self._weights(trials, list(candidates), start, margin)
            for index in set(np.flatnonzero(weights).tolist()) - members.keys():
                try:
                    with silenced():
                        members[index] = fit_inner(
                            with_limits(tried[index], **limits), history, self._columns
                        )
                    can = members[index].capabilities()
                    if can.keeps_coherent and can.linear:
                        members[index].apply_map(np.nan_to_num(residuals[-1:].T))  # It may diverge.
                except Exception as error:
                    trials.errors[index] = str(error) or repr(error)
            if not any(trials.errors[index] for index in np.flatnonzero(weights)):
                break
        self.reconcilers_ = [members[index] for index in np.flatnonzero(weights).tolist()]
        self.weights_ = weights[weights > 0]
        self._record(list(candidates), trials, weights)

    def reconcile(self, batch: Batch) -> Array:
        driver = self.driver
        return self._mean(lambda member: driver.run_member(member, batch))

    def reconcile_residuals(self, batch: Batch) -> Array:
        driver = self.driver
        return self._mean(lambda member: driver.run_member_residuals(member, batch))

    @property
    def driver(self) -> "AutoDriver":
        return AutoDriver(self, self._driver_parts(), self._careful, self._refit_members)

    def _refit_members(self, history: History, settings: Mapping[str, object]) -> None:
        """Put copies that are fitted on other rows in the place of the chosen methods."""
        if self._careful is not None:
            careful = with_settings(self._careful, **settings)
            careful.driver.fit(history, self._columns)
            self._careful = careful
        self.reconcilers_ = [
            member.driver.refitted(history, **settings) for member in self.reconcilers_
        ]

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

    def _weights(self, trials: Trials, names: list[str], start: list[str], margin: float) -> Array:
        usable = np.flatnonzero([not error for error in trials.errors])
        if not len(usable):
            raise ValueError(
                f"Every candidate failed. The first, {names[0]}, with: {trials.errors[0]}"
            )
        prior = np.isin(names, start)[usable]
        prior = prior / prior.sum() if prior.any() else np.full(len(usable), 1 / len(usable))
        blocks = trials.by_level[:, :, usable][..., usable]
        blocks = blocks[:, blocks.sum(axis=0) @ prior @ prior > 0]
        weights = np.zeros(len(names))
        if self.combine:
            weights[usable] = stacking_weights(blocks, prior, margin) if blocks.size else prior
        elif blocks.size:
            losses = [level_loss(blocks.sum(axis=0), one) for one in np.eye(len(usable))]
            weights[usable[np.argmin(losses)]] = 1.0
        else:
            weights[usable[0]] = 1.0
        return weights

    def _record(self, names: list[str], trials: Trials, weights: Array) -> None:
        products, _, base, errors = trials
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


class AutoDriver(BlendDriver):
    """Runs the chosen methods so that all are robust and obey limits, even those that cannot.

    `careful` is a robust MinT with a diagonal covariance, which does that for them. It is None
    before a fit, and in pickles of format 1. `refit_members` is the reconciler's way to refit its
    chosen methods in place.
    """

    step: AutoReconciler

    def __init__(
        self,
        step: AutoReconciler,
        parts: ReconcilerParts,
        careful: MinTReconciler | None,
        refit_members: Callable[[History, Mapping[str, object]], None],
    ) -> None:
        super().__init__(step, parts)
        self._careful = careful
        self.refit_members = refit_members

    def given_members(self) -> list[Reconciler]:
        candidates = self.step.candidates
        if candidates is None:
            candidates = ["shr"]  # It stands for the defaults, which depend on the history.
        return list(named_candidates(candidates).values())

    def given_hierarchy(self) -> Hierarchy | None:
        return self.step.hierarchy or super().given_hierarchy()

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        self.step.hierarchy = hierarchy

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """Choose across series at the finest grain, and use that choice at every grain."""
        auto = self.step
        refuse_overrides(auto, forecasting_methods(type(auto)), forecasting_methods(AutoReconciler))
        fitted = fit_inner(with_settings(auto, **NO_NODE_LIMITS), finest, Columns(series))
        assert isinstance(fitted, AutoReconciler)
        plans = []
        for chosen in fitted.reconcilers_:
            member = with_settings(chosen, bounds=auto.bounds, immutable=auto.immutable)
            plans.append(member.driver.window_plan(finest, series))
        plan = mean_of_plans(plans, fitted.weights_)
        if auto.candidates is None:
            for mint in plan.members:
                if mint.covariance == "sam":
                    # Coarse grains have too few rows to go without shrinkage.
                    mint.covariance = "shr"
        return plan._replace(bounds=auto.bounds, summary=fitted.summary())

    def refitted(self, history: History, **settings: object) -> Reconciler:
        """Refit the chosen methods, but keep the choice: one among so few cannot overfit."""
        parameters = with_settings(self.step, **settings).get_params(deep=False)
        other = copy(self.step).set_params(**parameters)
        other.driver.refit_members(history, settings)
        return other

    def summary(self) -> str:
        return self.step.summary()

    def run_member(self, member: Reconciler, batch: Batch) -> Array:
        """Return a member's result, moved into any limits by row that the member does not take."""
        result = member.driver.run(self._guarded(member, batch))
        taken = {option.name for option in member.capabilities().options}
        lacked = {BOUNDS.name, FIXED.name} - taken
        if self._careful is None or lacked.isdisjoint(batch.options):
            return result
        return self._careful.driver.run(batch.holding(result))

    def run_member_residuals(self, member: Reconciler, batch: Batch) -> Array:
        """Return what a member leaves of a batch of residuals."""
        return member.driver.run_residuals(self._guarded(member, batch))

    def _guarded(self, member: Reconciler, batch: Batch) -> Batch:
        """Tame the wild forecasts in a batch, for a member that does not do that itself."""
        if self._careful is None or member.driver.has_guard:
            return batch
        return batch.holding(self._careful.driver.guarded(batch.values))

    def _member_causes(self, member: Reconciler, batch: Batch, wanted: Array) -> Causes:
        guarded = self._guarded(member, batch)
        result = np.nan_to_num(member.driver.run(guarded)[0])
        pull, by_guard, by_limits = member.driver.causes(guarded, wanted, result)
        if guarded is not batch:
            limited = np.nan_to_num(self.run_member(member, batch)[0])
            by_guard += pull @ np.nan_to_num(guarded.values - batch.values)[0]
            by_limits += wanted @ (limited - result)
        return Causes(pull, by_guard, by_limits)


def _scores(products: Array, base: Array) -> Array:
    squares = np.diagonal(products, axis1=1, axis2=2).T
    return 1 - np.exp([mean_of(relative_logs(one, base)) for one in squares])
