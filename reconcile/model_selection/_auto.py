"""A reconciler that chooses its own method."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from reconcile._messages import require_choice
from reconcile._steps import (
    STD,
    Batch,
    Capabilities,
    Causes,
    Columns,
    History,
    in_units,
    with_settings,
    without_empty_rows,
)
from reconcile._typing import Bounds, Candidates, NodeSelector, Splitter, TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.model_selection.choosing._rules import RULES, Start
from reconcile.model_selection.choosing._trials import (
    Folds,
    Trials,
    attempt,
    cross_validate,
    default_candidates,
    make_folds,
    named_candidates,
    only_rows_among,
    results_table,
    summary_of,
    warn_of_failures,
    with_limits,
)
from reconcile.reconcilers import (
    BOUNDS,
    FIXED,
    NO_NODE_LIMITS,
    Blend,
    BlendDriver,
    CautiousMinT,
    MinTReconciler,
    Reconciler,
    Updatable,
    UpdatableDriver,
    WindowPlan,
    fit_inner,
    forecasting_methods,
    mean_of_plans,
    refuse_overrides,
)


class AutoReconciler(Updatable, Blend):
    """Chooses how to reconcile by cross-validation, and takes a weighted mean of several methods.

    `fit` holds out blocks of past errors in turn, and tests each candidate method on them.
    `summary` says what was chosen, and why. `partial_fit` adds rows, and chooses again. Residuals
    and base forecasts have shape (rows, nodes).

    `transform` takes `bounds`, `fixed` and `std`, as `MinTReconciler.transform` does. It trusts
    `std` only for disagreements of a size that the history shows. It always keeps one wild forecast
    from spreading to unrelated series, as `MinTReconciler(robust=True)` does.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    candidates : list or dict of reconcilers or covariance names, optional
        The methods to choose among. The default list depends on the kind and the size of the
        hierarchy, and on the number of rows.
    cv : int or splitter, optional
        How the rows are split for testing. By default they form five blocks of consecutive rows.
    n_jobs : int, optional
        How many candidates to fit at once.
    combine : bool, default True
        If False, keep only the best candidate, and take no mean.
    nonnegative, bounds, immutable
        Limits on the result, as in `MinTReconciler`. They are passed on to the candidates.
        Cross-validation leaves out `nonnegative` and `bounds`.
    choice_rule : {"evidence", "margin"}, default "evidence"
        "evidence" is the rule in the notes below. "margin" is the rule of release 1.1, which keeps
        the starting mean unless other weights gain more than 5%.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    cv_results_ : dict of columns
        For each `candidate`: its `mean_test_score`, its `rank_test_score`, its `weight`, and any
        `error` that ruled it out. The score is 1 − `metrics.avg_rel_mse` over all held-out rows.
    reconcilers_ : list of reconcilers
        The candidates that are in the mean, fitted on all rows.
    weights_ : array of shape (len(reconcilers_),)
        Their weights.
    cv_score_ : float
        The held-out score of the weighted mean. It is a little optimistic, because the weights were
        chosen on the same rows.

    Notes
    -----
    The choice begins with a starting mean. That is a mean of methods that suit the hierarchy, or
    the equal mean of your `candidates`. Next, `fit` finds the weights with the least held-out loss.
    The loss is the mean over levels of the log of each level's squared errors, and a series with
    gaps counts as much as one without.

    Suppose that the best weights gain g over the starting mean, with a standard error of s. If g is
    below s, the starting mean stays. Otherwise the weights move the share 1 − (s / g)² of the way
    from the starting mean to the best weights.

    The default candidates have two more rules. First, where the methods give nearly the same
    forecasts, the test does not decide: "shr" is used across series, and the starting mean along
    time. Second, the starting mean stays where the residuals are one period ahead and may make the
    finest periods look more accurate than they are over a whole cycle.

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

    # For pickles that lack them.
    choice_rule: str = "evidence"
    _careful: MinTReconciler | None = None
    _kept: History | None = None
    _most_kept: int | None = None  # The limit on the kept rows, once older ones may have gone.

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
        choice_rule: str = "evidence",
    ) -> None:
        self.hierarchy = hierarchy
        self.candidates = candidates
        self.cv = cv
        self.n_jobs = n_jobs
        self.combine = combine
        self.nonnegative = nonnegative
        self.bounds = bounds
        self.immutable = immutable
        self.choice_rule = choice_rule

    def _expects_small_bias(self) -> bool:
        return self.candidates is None

    def partial_fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Add newer residuals X, or base forecasts X and actuals y, of shape (rows, nodes).

        The result is that of `fit` on all the rows so far, and takes as long. The first call is a
        `fit`, and a later `fit` starts anew. A call that raises an error changes nothing.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y)
        return self._partial_fit(X, y)

    def summary(self) -> str:
        """Say in one paragraph what was chosen, and why."""
        check_is_fitted(self)
        return summary_of(self.cv_results_, self.cv_score_, self._n_rows)

    def capabilities(self) -> Capabilities:
        exempt = in_units("bounds", self.bounds is not None)
        abilities = replace(super().capabilities(), exempt=exempt)
        if self.__sklearn_is_fitted__() and self._careful is None:
            return abilities  # Format 1 has nothing to apply the options that its members lack.
        return replace(abilities, options={*abilities.options, BOUNDS, FIXED, STD})

    def learn(self, history: History) -> None:
        require_choice("choice_rule", self.choice_rule, tuple(RULES))
        rule = RULES[self.choice_rule]
        if isinstance(self.cv, int | np.integer):  # A splitter may count on the rows as given.
            history = without_empty_rows(history)
        residuals = history.required_residuals("AutoReconciler")
        has_errors = ~np.isnan(residuals).all(axis=1)
        self._n_rows = int(has_errors.sum())
        self._careful = self._fit_careful(history)

        is_like_release = self.choice_rule == "margin"  # That rule keeps the answers of 1.1.
        period = history.period
        if period is None or is_like_release:
            period = np.arange(len(residuals))
        folds = make_folds(self.cv, residuals, period)
        if not is_like_release:
            folds = only_rows_among(folds, has_errors)
        candidates = self._candidates(folds, period)
        names = list(candidates)
        # Across series, "wlsv", "shr" and "sam" differ only in their correlations.
        is_across_series = self.candidates is None and self.hierarchy_.grid.width == 1
        trials = cross_validate(
            list(candidates.values()),
            history,
            folds,
            self._columns,
            rule.pooling(self.hierarchy_, residuals),
            n_jobs=self.n_jobs,
            have_one_guard=is_across_series and "struc" not in names,
        )
        if self.candidates is None:
            start = rule.default_start(names, residuals, self.hierarchy_)
        else:
            start = Start(dict.fromkeys(names, 1))
        weights, self.reconcilers_ = self._choose_and_fit(candidates, trials, start, history)

        self.weights_ = weights[weights > 0]
        self.cv_results_: dict[str, Any] = results_table(names, trials, weights)
        self.cv_score_: float = trials.score_of_mean(weights)
        if self.candidates is not None:
            warn_of_failures(names, trials.failures)

    def _n_rows_needed(self) -> int | None:
        """Old rows can go only if every candidate forgets them, and no splitter counts on them."""
        has_splitter = not isinstance(self.cv, int | np.integer | None)
        if self.candidates is None or has_splitter:
            return None
        most = 0
        for candidate in named_candidates(self.candidates).values():
            n_rows = candidate.driver.n_rows_needed()
            if n_rows is None:
                return None
            most = max(most, n_rows)
        return most

    def _fit_history(self, history: History, columns: Columns) -> None:
        self._kept = None
        super()._fit_history(self._remembered(history), columns)

    def _keep(self, history: History) -> None:
        self._kept = self._remembered(history).copy()
        self._most_kept = None
        if len(self._kept) == self._n_rows_needed():
            self._most_kept = len(self._kept)

    def _has_kept_enough(self) -> bool:
        if self._kept is None:
            return False
        if self._most_kept is None:
            return True
        n_rows = self._n_rows_needed()
        return n_rows is not None and n_rows <= self._most_kept

    def _add_rows(self, history: History, columns: Columns) -> None:
        assert self._kept is not None
        history.required_residuals("partial_fit")
        self._fit_and_keep(self._kept.followed_by(history), columns)

    def _fit_careful(self, history: History) -> MinTReconciler:
        """Fit the robust MinT that stands in for what a candidate cannot do.

        The candidates are silenced, so this also says once what is wrong with the data.
        """
        careful = CautiousMinT(
            self.hierarchy_,
            "wlsv",
            nonnegative=self.nonnegative,
            bounds=self.bounds,
            immutable=self.immutable,
            robust=True,
        )
        careful.driver.fit(history, self._columns)
        return careful

    def _candidates(self, folds: Folds, period: Array) -> dict[str, Reconciler]:
        """Return the candidates by name, as they are tried: robust, and with no bounds yet."""
        if self.candidates is None:
            # Rows of one period say little more than one of them does.
            n_training_rows = min((len(np.unique(period[train])) for train, _ in folds), default=1)
            only_mint = self.bounds is not None or self.immutable is not None
            given = default_candidates(self.hierarchy_, n_training_rows, only_mint=only_mint)
        else:
            given = named_candidates(self.candidates)
            for candidate in given.values():  # Raise now if one does not take the limits.
                with_limits(candidate, nonnegative=self.nonnegative, bounds=self.bounds)

        candidates = {}
        for name, candidate in given.items():
            robust = with_settings(candidate, robust=True, rescale=True)
            candidates[name] = with_limits(robust, immutable=self.immutable)
        return candidates

    def _choose_and_fit(
        self, candidates: dict[str, Reconciler], trials: Trials, start: Start, history: History
    ) -> tuple[Array, list[Reconciler]]:
        """Return each candidate's weight, and those that have any, fitted on all rows.

        One that fails only now is noted in `trials`, and the weights are chosen again.
        """
        names = list(candidates)
        fitted: dict[int, Reconciler] = {}
        while True:
            weights = RULES[self.choice_rule].weights(trials, names, start, combine=self.combine)
            chosen = np.flatnonzero(weights).tolist()
            for index in chosen:
                if index in fitted:
                    continue
                member = attempt(self._fit_member, candidates[names[index]], history)
                if isinstance(member, str):
                    trials.failures[index] = member
                else:
                    fitted[index] = member
            if all(index in fitted for index in chosen):
                return weights, [fitted[index] for index in chosen]

    def _fit_member(self, candidate: Reconciler, history: History) -> Reconciler:
        """Fit a candidate with its limits, and raise if it cannot be used."""
        limited = with_limits(candidate, nonnegative=self.nonnegative, bounds=self.bounds)
        member = fit_inner(limited, history, self._columns)
        abilities = member.capabilities()
        if abilities.keeps_coherent and abilities.has_matrix:
            # An iteration that diverges does so only when it is used, so use it on one row.
            last_row = history.required_residuals("AutoReconciler")[-1:]
            member.apply_map(np.nan_to_num(last_row.T))
        return member

    def reconcile(self, batch: Batch) -> Array:
        driver = self.driver
        return self._mean(lambda member: driver.run_member(member, batch))

    def reconcile_residuals(self, batch: Batch) -> Array:
        driver = self.driver
        return self._mean(lambda member: driver.run_member_residuals(member, batch))

    @property
    def driver(self) -> "AutoDriver":
        return AutoDriver(self)

    def _refit_members(self, history: History, settings: Mapping[str, object]) -> None:
        """Put copies that are fitted on other rows in the place of the chosen methods."""
        self._kept = None
        if self._careful is not None:
            careful = with_settings(self._careful, **settings)
            careful.driver.fit(history, self._columns)
            self._careful = careful
        self.reconcilers_ = [
            member.driver.refitted(history, **settings) for member in self.reconcilers_
        ]


class AutoDriver(UpdatableDriver, BlendDriver):
    """Runs the chosen methods so that all are robust and obey limits, even those that cannot."""

    step: AutoReconciler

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
        assert isinstance(fitted, type(auto))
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
        other._refit_members(history, settings)
        return other

    def summary(self) -> str:
        return self.step.summary()

    def run_member(self, member: Reconciler, batch: Batch) -> Array:
        """Return a member's result, moved into any limits by row that the member does not take."""
        result = member.driver.run(self._guarded(member, batch))
        taken = {option.name for option in member.capabilities().options}
        lacked = {BOUNDS.name, FIXED.name} - taken
        if self.step._careful is None or lacked.isdisjoint(batch.options):
            return result
        return self.step._careful.driver.run(batch.holding(result))

    def run_member_residuals(self, member: Reconciler, batch: Batch) -> Array:
        """Return what a member leaves of a batch of residuals."""
        return member.driver.run_residuals(self._guarded(member, batch))

    def _guarded(self, member: Reconciler, batch: Batch) -> Batch:
        """Tame the wild forecasts in a batch, for a member that does not do that itself."""
        if self.step._careful is None or member.driver.has_guard:
            return batch
        return batch.holding(self.step._careful.driver.guarded(batch.values))

    def _member_causes(self, member: Reconciler, batch: Batch, wanted: Array) -> Causes:
        guarded = self._guarded(member, batch)
        result = np.nan_to_num(member.driver.run(guarded)[0])
        pull, by_guard, by_limits = member.driver.causes(guarded, wanted, result)
        if guarded is not batch:
            limited = np.nan_to_num(self.run_member(member, batch)[0])
            by_guard += pull @ np.nan_to_num(guarded.values - batch.values)[0]
            by_limits += wanted @ (limited - result)
        return Causes(pull, by_guard, by_limits)
