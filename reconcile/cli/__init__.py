"""The `reconcile` command.

- `_app` declares the commands, and `_options` the options that they share.
- `commands` has the work of each. That is imported only when it runs, so that help and usage errors
  need not wait for pandas and scikit-learn.
- `files` turns users' files into long tables, and back. The library then settles what they mean.
- `results` holds what came of a command, as arrays, and `report` makes an HTML page of that.
- `_notes` chooses which warnings are printed, and `_flags` words them for the command line.
"""

from reconcile.cli._main import main

__all__ = ["main"]
