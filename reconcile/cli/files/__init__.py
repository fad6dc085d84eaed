"""From users' files to clean long tables, and back.

`read_files` takes each file through these packages, in this order:

- `formats` turns bytes into a `Sheet`: the cells under the header, as they stand in the file.
- `shape` finds where the times are, which lines are data, and makes a wide sheet long.
- `cells` reads the keys and the numbers. `_dates` has the library read the times.

Words such as "NSW Total" stay in the table, since the library's `Schema` settles which are totals.

The result is an `InputFile`, which can also put new values into the file's own shape. `_writing`
turns such a table into bytes, and puts them on disk.

`plans` reads a plan with the same steps, but keeps track of each cell.

No reader warns. It adds a `Remark` on each choice to the sheet, and `read_files` passes those on.
"""

from reconcile.cli.files._dates import spelling_of_option
from reconcile.cli.files._known_keys import KnownKeys
from reconcile.cli.files._read_files import Files, InputFile, read_files
from reconcile.cli.files._sheet import Remark, folded, pass_on
from reconcile.cli.files._worksheets import GridColumn, GridSheet, SheetContent, fits_across
from reconcile.cli.files._writing import (
    CHANGES_SHEET,
    RESULT_SHEET,
    check_destinations,
    format_of,
    table_bytes,
    write_files,
)
from reconcile.cli.files.cells import NumberColumn
from reconcile.cli.files.plans import (
    FORECAST_SHEET,
    LAST_YEAR_SHEET,
    NOTES_SHEET,
    PLAN_SHEET,
    STATISTICAL_SHEET,
    Measure,
    Plan,
    note_copies_of_plan,
    note_plan_not_met,
    note_typing_over_forecast,
    read_plan,
    refuse_to_lose_plan,
)
from reconcile.cli.files.shape import wide_suffix
