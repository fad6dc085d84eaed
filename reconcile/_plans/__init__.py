"""Meets a plan: overrides, budgets and limits on sums of forecasts. It sees only arrays.

Let b be the bottom forecasts. The planned ones x minimise Σ (x − b)² / |b|, subject to the plan,
and to x ≥ 0 where b ≥ 0. So a change is shared pro rata, and nothing moves that need not.

1. A `Plan` says which bottom forecasts each of its cells sums, and what that sum may be.
2. `_pools` merges the forecasts that must move in proportion, which leaves a small `Programme`.
3. `_zeros` moves forecasts of zero, where nothing else can meet the plan.
4. `_projection` moves the others.
5. If no forecasts can meet the plan, `_conflicts` finds the cells to blame.

`meet_plan` takes these steps. `interval_scales` then says how the intervals follow, and
`warn_of_new_negatives` what has gone below zero.
"""

from reconcile._plans._conflicts import conflict_error
from reconcile._plans._intervals import interval_scales, moved_end
from reconcile._plans._meeting import meet_plan
from reconcile._plans._negatives import warn_of_new_negatives
from reconcile._plans._plan import Plan, covering
