"""The past errors from which intervals and draws are made."""
