"""What came of a command, as arrays and rows of codes, and what can be told from that.

`run` and `forecast` both end in an `Outcome`. The summary, `explain`, a workbook's second sheet and
the report are all made from it. `forecast` also has an `Overview`, which gives the sheets to plan
in and the opening of its report. `score` ends in a `Review`.
"""

from reconcile.cli.results._outcome import (
    Outcome,
    RecentActuals,
    SalesActuals,
    TableActuals,
    by_group_and_output,
    changes_of,
    largest_changes,
    plain_causes,
    title_of,
)
from reconcile.cli.results._overview import (
    Comparison,
    Overview,
    known_actuals,
    relative_change,
    sold_so_far,
)
from reconcile.cli.results._planning_sheets import planning_sheets
from reconcile.cli.results._review import Review
from reconcile.cli.results._scores import (
    FEWEST_ROWS,
    LAST_YEAR,
    Scores,
    TrackRecord,
    track_records,
    try_methods,
)
from reconcile.cli.results._wide_layout import wide_table
