"""Reads a plan: overrides, budgets and limits, for any series and period.

`_cells` finds the filled cells of a sheet that is long or wide. `_figures` reads what is typed in
each, `_periods` and `_horizon` place it in time, and `_series` among the history's series. `_plan`
joins those into a `Plan`, which can name the cells behind each of its rows.
"""

from reconcile.cli.files.plans._cells import PLAN_SHEET, Measure
from reconcile.cli.files.plans._plan import LIMITS, Plan, read_plan
