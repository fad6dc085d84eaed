"""Fixtures for the planner's commands."""

from functools import lru_cache

import pytest
from planner import STRUCTURE, monthly_sales

from reconcile.cli.commands import _forecast
from reconcile.forecasting import FittedMeasures


class _RememberedFits:
    """Many tests forecast the same sales with different plans, and the fit is most of the cost."""

    fits = {}  # noqa: RUF012

    @classmethod
    def fit(cls, by_target, names, options, **settings):
        (sales,) = by_target.values()
        key = (
            sales.bottom.tobytes(),
            sales.schema.time,
            *sales.series.names,
            *sales.dates,
            repr(options),
        )
        if key not in cls.fits:
            cls.fits[key] = FittedMeasures.fit(by_target, names, options, **settings)
        return cls.fits[key]


@lru_cache
def _sales_text(n_months):
    return monthly_sales(n_months).to_csv(index=False)


@pytest.fixture
def firm(cli, tmp_path, monkeypatch):
    """Forecast the small firm's sales. `plan` is the text of a file, which is then passed."""
    monkeypatch.setattr(_forecast, "FittedMeasures", _RememberedFits)

    def call(*more, plan=None, horizon=15, n_months=33):
        (tmp_path / "sales.csv").write_text(_sales_text(n_months))
        if plan is not None:
            (tmp_path / "plan.csv").write_text(plan, encoding="utf-8")
            more = [*more, "--plan", "plan.csv"]
        return cli("forecast", "sales.csv", *STRUCTURE, "--horizon", str(horizon), *more)

    return call
