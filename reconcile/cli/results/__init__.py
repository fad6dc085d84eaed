"""What came of a command, as arrays and rows of codes, and what can be told from that.

`run` and `forecast` both end in an `Outcome`. The summary, `explain`, a workbook's second sheet and
the report are all made from it.
"""

from reconcile.cli.results._actuals import RecentActuals, SalesActuals, TableActuals
from reconcile.cli.results._changes import changes_of, largest_changes, plain_causes
from reconcile.cli.results._outcome import Outcome, by_group_and_output, title_of
from reconcile.cli.results._trials import FEWEST_ROWS, try_methods
