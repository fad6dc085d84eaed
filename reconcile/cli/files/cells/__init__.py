"""What the cells of a sheet mean: its keys, and its numbers."""

from reconcile.cli.files.cells._decimal_mark import find_decimal_mark
from reconcile.cli.files.cells._filling_down import fill_blank_repeats, note_filled_down
from reconcile.cli.files.cells._keys import key_texts, read_keys
from reconcile.cli.files.cells._means import columns_behind
from reconcile.cli.files.cells._number_text import is_unit, read_both_ways
from reconcile.cli.files.cells._numbers import NumberColumn
from reconcile.cli.files.cells._value_columns import ValueColumns, choose_value_columns
