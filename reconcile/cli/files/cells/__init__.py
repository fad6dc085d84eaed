"""What the cells of a sheet mean: its keys and totals, and its numbers."""

from reconcile.cli.files.cells._hidden_subtotals import look_for_hidden_subtotals
from reconcile.cli.files.cells._keys import (
    Keys,
    fill_blank_repeats,
    key_texts,
    note_filled_down,
    read_keys,
    warn_of_near_twins,
)
from reconcile.cli.files.cells._numbers import NumberColumn
from reconcile.cli.files.cells._value_columns import ValueColumns, choose_value_columns
