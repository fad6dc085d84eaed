"""The `reconcile` command."""

from reconcile.cli._app import main

__all__ = ["main"]
