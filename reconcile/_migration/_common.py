"""What the upgrades of all packages share."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]
Upgrades: TypeAlias = Mapping[str, Callable[[State], None]]


def current(path: str) -> Any:
    """Return the class or function at a path such as "linalg.Solver".

    It is imported only now, since every package that stores something imports this one.
    """
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"reconcile.{module}"), name)


def rename(state: State, **new_names: str) -> None:
    """Give attributes their new names, as in `rename(state, _width="width")`."""
    for old_name, new_name in new_names.items():
        if old_name in state:
            state[new_name] = state.pop(old_name)


def add(state: State, **defaults: object) -> None:
    """Add the attributes that an earlier release did not have."""
    for name, value in defaults.items():
        state.setdefault(name, value)
