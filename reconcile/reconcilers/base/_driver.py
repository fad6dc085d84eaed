"""What wrappers and tables may ask of any reconciler. `_steps/_driver.py` explains drivers."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from reconcile._messages import held_back, is_silenced, silenced, warn
from reconcile._steps import Causes, StepDriver, StepParts, with_settings
from reconcile._validation import Batch, History
from reconcile.covariance import CovarianceEstimator
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, StructuredMatrix, has_gaps, propagated_variance, unit_columns
from reconcile.reconcilers.base._explain import completed, explanation
from reconcile.reconcilers.base._window_plan import WindowPlan
from reconcile.reconcilers.guards._moves import names_a_wild_row, warn_of_wild_moves
from reconcile.reconcilers.limits._limits import Limits
from reconcile.reconcilers.solving._gaps import around_gaps, bottom_up_solver

if TYPE_CHECKING:
    from reconcile.reconcilers.base._reconciler import Reconciler


@dataclass
class ReconcilerParts(StepParts):
    """The private parts that every reconciler lends to its driver.

    Attributes
    ----------
    past_error : float or None
        The size of the largest residuals in the history, if it had any.
    limits : Limits or None
        The limits that the reconciler itself enforces, if it is of a kind that takes any.
    """

    past_error: float | None
    limits: Limits | None


class ReconcilerDriver(StepDriver):
    """Drives a reconciler by its hooks alone, as it must a user's. Its answers assume least."""

    step: "Reconciler"
    _parts: ReconcilerParts

    # Whether `robust=True` makes the reconciler tame wild forecasts by itself.
    has_guard = False

    # Before a fit

    def given_hierarchy(self) -> Hierarchy | None:
        """Return the hierarchy among the parameters, however deep, or None."""
        try:
            return self.step.hierarchy
        except AttributeError:  # A user's class that only works inside others may have none.
            return None

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        """Give the reconciler the hierarchy of the one that holds it."""
        self.step.hierarchy = hierarchy

    def weight_by_std(self) -> None:
        """Make the reconciler weight each row by its `std`, if it has a switch for that."""

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """Say how this reconciler serves the windows of a calendar, or raise a ValueError.

        `finest` is the history at the finest grain, with a column for each node of `series`. The
        reconciler need not be fitted, and is left as it is.
        """
        raise ValueError(
            f"{self.step!r} has no meaning on a calendar, where no cycle repeats. Use MinT, "
            "bottom-up, AutoReconciler or a mean of them, with any interval wrapper; or "
            "order= for fixed cycles."
        )

    # Running

    def run(self, batch: Batch) -> Array:
        """Call `reconcile`, with any gaps filled first unless it handles them itself."""
        if has_gaps(batch.values) and not self.step.capabilities().fills_gaps:
            filler = bottom_up_solver(self.columns.hierarchy.constraints)
            return around_gaps(filler, batch, self.run)
        result = np.asarray(self.step.reconcile(batch), dtype=np.float64)
        if result.shape != batch.values.shape:
            raise ValueError(
                f"{type(self.step).__name__}.reconcile returned shape {result.shape} for rows of "
                f"shape {batch.values.shape}. Return every node: hierarchy_.aggregate sums the "
                "bottom up."
            )
        return result

    def run_and_warn(self, batch: Batch) -> Array:
        """Like `run`, with a warning where a forecast moved further than anything explains."""
        abilities = self.step.capabilities()
        only_shares_gaps = abilities.linear and abilities.keeps_coherent and not abilities.learns
        if only_shares_gaps or is_silenced():
            return self.run(batch)
        with held_back() as warnings:
            result = self.run(batch)
        for warning in warnings:
            warn(warning)
        if not any(names_a_wild_row(warning) for warning in warnings):
            past_error = self._parts.past_error
            limits = self.final_limits()
            warn_of_wild_moves(batch, result, past_error, abilities, limits, self.columns)
        return result

    def run_draws(self, draws: Array, batch: Batch) -> Array:
        """Reconcile an array of shape (draws, rows, nodes), where `batch` describes the rows."""
        values = draws.reshape(-1, draws.shape[2])
        row = np.tile(batch.row, len(draws))
        return self.run(replace(batch, values=values, row=row)).reshape(draws.shape)

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        """Return an array of shape (probabilities, rows, nodes), if there are intervals."""
        raise TypeError(f"This {type(self.step).__name__} has no intervals.")

    def refitted(self, history: History, **settings: object) -> "Reconciler":
        """Return a copy that is fitted on other rows, with these settings wherever it has them."""
        copy = with_settings(self.step, **settings)
        copy.driver.fit(history, self.columns)
        return copy

    # Rows that arrive

    def can_update(self) -> bool:
        """Tell whether the fitted reconciler has kept all that `update` needs."""
        return False

    def update(self, history: History) -> None:
        """Add later rows in place, as if it were fitted on all. If that fails, nothing changes."""
        raise TypeError(f"This {type(self.step).__name__} has no partial_fit.")

    def n_rows_needed(self) -> int | None:
        """Return how many of the latest rows with any residual a fit needs, or None for all."""
        return None

    # Explaining

    def summary(self) -> str | None:
        """Say what the fit chose, if the reconciler chooses its own method."""
        return None

    def explanation(self, batch: Batch, node: int, result: Array) -> pd.DataFrame:
        """Return the frame of `explain` for one node, given a batch of one row and its result."""
        wanted = unit_columns(len(result), np.array([node]))[:, 0]
        with silenced():
            causes = self.causes(batch, wanted, np.nan_to_num(result))
        return explanation(self.columns, batch.values[0], result, node, causes)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """The linear map gives the pull, and the limits are the cause of what that leaves."""
        self.require_linear("explanation by cause")
        pull = self.step.apply_transposed(wanted[:, None])[:, 0]
        if not self.step.capabilities().bounded:
            return Causes(pull)
        base = completed(self.columns.hierarchy.constraints, batch.values[0], result)
        return Causes(pull, limits=wanted @ result - pull @ base)

    # Limits

    def final_limits(self) -> list[Limits | None]:
        """Return the limits of each reconciler whose output is averaged into this one's.

        None stands for a reconciler whose limits are not known.
        """
        return [self._parts.limits]

    def is_nonnegative(self) -> bool:
        """Tell whether the fitted reconciler is known to keep its results non-negative."""
        return all(limits is not None and limits.nonnegative for limits in self.final_limits())

    # Variances. M is the reconciler's linear map.

    def require_linear(self, what: str) -> None:
        """Raise unless the reconciler is fitted and has an M. `what` names what needs one."""
        check_is_fitted(self.step)
        if not self.step.capabilities().has_matrix:
            raise ValueError(
                f"This {type(self.step).__name__} is not one linear map, so it has no {what}."
            )

    def base_covariance(self) -> StructuredMatrix | None:
        """Return the covariance of the base errors, if there is one in the units of the data."""
        return None

    def fitted_estimator(self, short_name: str) -> CovarianceEstimator | None:
        """Return the covariance estimator of that name, if one was fitted to all the nodes."""
        return None

    def variance_of(self, errors: StructuredMatrix) -> Array:
        """Return the diagonal of M W M' for W = `errors`, of shape (nodes,)."""
        return propagated_variance(self.step.apply_map, errors)

    def variance_with_std(self, std: Array, errors: StructuredMatrix) -> Array | None:
        """Like `variance_of`, for the M that a `std` of shape (1, nodes) gives, if it is known."""
        return None
