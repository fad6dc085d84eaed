"""From the bytes of a file to a `Sheet`. A new format gets a module, and a case in `_opening`."""

from reconcile.cli.files.formats._header import Request
from reconcile.cli.files.formats._opening import open_sheet
from reconcile.cli.files.formats._workbook import commented_cells, workbook_outline, worksheet_rows
