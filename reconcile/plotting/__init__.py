"""Figures. Each function draws on `ax`, or on a new one, and returns it."""

from reconcile.plotting._forecasts import plot_forecasts, plot_outlook
from reconcile.plotting._results import (
    plot_convergence,
    plot_coverage,
    plot_gain,
    plot_ranks,
)
from reconcile.plotting._structure import plot_correlation, plot_hierarchy

__all__ = [
    "plot_convergence",
    "plot_correlation",
    "plot_coverage",
    "plot_forecasts",
    "plot_gain",
    "plot_hierarchy",
    "plot_ranks",
]
