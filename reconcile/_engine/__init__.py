"""The one engine behind `TableReconciler`, the forecaster and the command. It sees no frame.

It takes `Rows` of integer codes, and columns of numbers with an item for each row.

1. `windows` cuts the rows into windows that no sum crosses. Those of one shape are the rows of an
   array. A date of a plain table, and a fixed cycle, are windows whose shape repeats.
2. `learning` fits a reconciler to the `Past`, and makes from that one for each shape of window.
3. `solving` reconciles each array as a `GridProblem`, and puts the results back by row.

A `Group` does all three for one hierarchy.
"""

from reconcile._engine._group import (
    Group,
    Output,
    fit_groups,
    from_worker,
    in_group,
    on_worker,
    stand_in_group,
)
from reconcile._engine._later_rows import have_same_settings, with_later_rows
from reconcile._engine._new_rows import warn_of_replaced_series, warn_of_surprising_past
from reconcile._engine._ratio_limits import (
    CellLimits,
    DescribeCell,
    certain_limits,
    limited_ratios,
    reconciled_ratio,
    solve_measures,
)
from reconcile._engine._surprise import (
    PERIODS_COMPARED,
    Surprise,
    find_surprise,
    warn_of_surprising_actuals,
)
from reconcile._engine._windows import Grid, Windows, cut_into_windows
from reconcile._engine.learning._by_grain import ByGrain
from reconcile._engine.learning._by_node import ByNode
from reconcile._engine.learning._learnt import JointRatio, Learnt, reconciler_of_one_measure
from reconcile._engine.learning._past import Past
from reconcile._engine.learning._past_errors import inverse_error_weights, weighted_mean
from reconcile._engine.learning._placing import (
    PastColumns,
    PlacedHistory,
    learn_clock,
    period_order,
)
from reconcile._engine.solving._absent import ABSENT_CHOICES
from reconcile._engine.solving._changed_series import ChangedSeries
from reconcile._engine.solving._measures import KnownProblem
from reconcile._engine.solving._placing import place_plan, warn_of_surprising_figures
from reconcile._engine.solving._planned import SPREAD_CHOICES, PlannedProblem
from reconcile._engine.solving._problem import (
    ROUNDING_OF_LARGEST,
    GridProblem,
    Inputs,
    Quantiles,
    explain_position,
)
from reconcile._engine.solving._results import solve_all
