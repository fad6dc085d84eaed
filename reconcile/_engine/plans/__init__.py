"""Meets a plan: overrides, budgets and limits on sums of forecasts. It sees only arrays.

Let b be the bottom forecasts. The planned ones x minimise Σ (x − b)² / |b|, subject to the plan,
and to x ≥ 0 where b ≥ 0. So a change is shared pro rata, and nothing moves that need not.

1. Every front records its plan as `PlanCells`, and its forecasts as `Statistical`.
2. Those make a `Plan`, which says which bottom forecasts each cell sums, and what that may be.
3. `meet_plan` pools the forecasts that must move in proportion, and solves the small `Programme`
   that is left. If no forecasts can meet the plan, it finds the cells to blame.
4. `Planned` sums the result up, and says how the intervals follow.

The engine's `place_plan` takes these steps for all fronts.
"""

from reconcile._engine.plans._cells import (
    LIMITS,
    PlanCells,
    Planned,
    Statistical,
    interval_scales,
    moved_end,
)
from reconcile._engine.plans._meeting import meet_plan
from reconcile._engine.plans._plan import Plan, covering, warn_of_new_negatives
