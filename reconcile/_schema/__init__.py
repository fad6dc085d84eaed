"""What a table's columns and labels mean, for the library and the command alike."""

from reconcile._schema._total_words import is_grand_total, is_marker, is_total, subtotal_of
