"""From a table to the bytes of a file, and from bytes to disk."""

from reconcile.cli.files.writing._destinations import check_destinations, write_files
from reconcile.cli.files.writing._table_bytes import format_of, table_bytes
