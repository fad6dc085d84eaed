"""Reads a plan: overrides, budgets and limits, for any series and period.

`_cells` finds the filled cells of a sheet that is long or wide, and `_lines` keeps the rest of it.
`_figures` reads what is typed in each cell, `_periods` and `_horizon` place it in time, and
`_series` among the history's series. `_plan` joins those into a `Plan`, which can name the cells
behind each of its rows. `_typed_work` tells what was typed into a workbook since we wrote it,
with the help of `_lost_work` for all but the plan's figures.
"""

from reconcile.cli.files.plans._cells import PLAN_SHEET, Measure
from reconcile.cli.files.plans._plan import Plan, read_plan
from reconcile.cli.files.plans._typed_work import (
    FORECAST_SHEET,
    LAST_YEAR_SHEET,
    NOTES_SHEET,
    STATISTICAL_SHEET,
    note_copies_of_plan,
    note_plan_not_met,
    note_typing_over_forecast,
    refuse_to_lose_plan,
)
