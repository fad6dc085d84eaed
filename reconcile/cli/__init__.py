"""The `reconcile` command.

`_app` declares the commands, and `_options` the options that they share. Each command has a module
of its own, which is imported only when it runs, so that help and usage errors need not wait for
pandas and scikit-learn. `files` reads and writes tables, and `report` makes the HTML page.
"""

from reconcile.cli._main import main

__all__ = ["main"]
