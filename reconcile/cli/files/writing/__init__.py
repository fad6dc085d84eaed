"""From a table to the bytes of a file, and from bytes to disk."""

from reconcile.cli.files.writing._destinations import check_destinations, write_files
from reconcile.cli.files.writing._grid_sheet import GridColumn, GridSheet
from reconcile.cli.files.writing._table_bytes import (
    CHANGES_SHEET,
    RESULT_SHEET,
    format_of,
    table_bytes,
)
from reconcile.cli.files.writing._workbook import SheetContent, fits_across
