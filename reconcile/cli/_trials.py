"""Tests methods on a table's own history."""

from typing import Any

from reconcile._messages import silenced
from reconcile._validation import History
from reconcile.model_selection import BacktestResult, backtest, rolling_origins
from reconcile.tables import Group

FEWEST_ROWS = 4
_ORIGINS = 4


def trial(group: Group, model: str, methods: dict[str, Any]) -> BacktestResult | None:
    """Backtest on the later half of the history, or return None if it is too short."""
    past = finest_history(group, model)
    if past.X is None or past.y is None or len(past) < FEWEST_ROWS:
        return None
    initial = len(past) // 2
    origins = rolling_origins(
        past.X, past.y, initial=initial, horizon=-((initial - len(past)) // _ORIGINS)
    )
    with silenced():
        return backtest(
            {name: one.set_params(hierarchy=group.hierarchy) for name, one in methods.items()},
            origins,
        )


def finest_history(group: Group, model: str) -> History:
    """On a calendar keep one grain: one-step errors cannot show what sums along time gain."""
    past, periods = group.histories[model], group.periods
    return past if periods is None else past.rows(periods.grain == periods.grain[-1])


def heading(key: Any, model: str) -> str:
    return (
        model
        if key is None
        else f"{model}, group {key if isinstance(key, str) else '/'.join(map(str, key))}"
    )
