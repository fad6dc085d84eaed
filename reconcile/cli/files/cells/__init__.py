"""What the cells of a sheet mean: its keys, and its numbers."""

from reconcile.cli.files.cells._keys import (
    fill_blank_repeats,
    key_texts,
    note_filled_down,
    read_keys,
)
from reconcile.cli.files.cells._numbers import NumberColumn, is_unit, read_both_ways
from reconcile.cli.files.cells._value_columns import (
    ValueColumns,
    choose_value_columns,
    columns_behind,
    find_decimal_mark,
)
