"""The commands and their arguments."""

import typer

from reconcile.cli._demo import show_demo

app = typer.Typer(add_completion=False, no_args_is_help=True)


@app.callback()
def _describe() -> None:
    """Make forecasts for totals and their parts add up."""


@app.command()
def demo() -> None:
    """Reconcile generated retail forecasts, and show the gain."""
    show_demo()


def main() -> None:
    """Run the command line."""
    app()
