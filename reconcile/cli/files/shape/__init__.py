"""The shape of a sheet: where its times are, and which of its lines are data.

A long sheet has a column of times. A wide one has its periods across the columns.
"""

from reconcile.cli.files.shape._bands import note_bands, with_captions_under_header
from reconcile.cli.files.shape._column_names import with_shared_spelling
from reconcile.cli.files.shape._long_rows import fill_dates_down, long_data_rows
from reconcile.cli.files.shape._shaped_sheet import ShapedSheet, shape_sheets
from reconcile.cli.files.shape._time_column import find_time_column
from reconcile.cli.files.shape._to_long import to_long
from reconcile.cli.files.shape._wide import Wide, find_wide, wide_suffix
from reconcile.cli.files.shape._wide_rows import wide_data_rows
