"""Checks of simple arguments, with the same error wherever they are made."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from reconcile._messages._wording import listed


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    is_scalar = value is None or isinstance(value, str | Integral | np.generic)
    if not is_scalar or value not in choices:
        raise ValueError(f"{name} must be one of {listed(choices, 20)}; got {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or raise unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        is_table = len(getattr(value, "shape", ())) > 0
        given = f"a {type(value).__name__}" if is_table else repr(value)
        raise ValueError(f"{name} must be a whole number of at least {least}; got {given}.")
    return int(value)
