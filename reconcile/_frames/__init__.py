"""Arrays and data frames as float64 values plus labels, and back.

Throughout, `what` is the name of the user's argument, with which an error begins.
"""

from reconcile._frames._kinds import eager_frame, is_dask, is_frame, new_frame
from reconcile._frames._labels import label_text, label_texts, match_labels, repeated, selected_keys
from reconcile._frames._numbers import read_numbers, require_no_infinity
from reconcile._frames._table import Table, read_table, require_width
