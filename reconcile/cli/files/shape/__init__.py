"""The shape of a sheet: where its times are, and which of its lines are data.

A long sheet has a column of times. A wide one has its periods across the columns.
"""

from reconcile.cli.files.shape._lines import (
    fill_dates_down,
    long_data_rows,
    note_bands,
    wide_data_rows,
    with_captions_under_header,
)
from reconcile.cli.files.shape._periods import find_time_column
from reconcile.cli.files.shape._shaped_sheet import (
    ShapedSheet,
    shape_sheets,
    to_long,
    with_shared_spelling,
)
from reconcile.cli.files.shape._wide import Wide, find_wide, wide_suffix
