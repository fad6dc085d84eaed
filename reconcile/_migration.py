"""Loads what earlier releases pickled, through plain `pickle.loads`.

A pickle names each class by its module, and holds its attributes by name. To move a stored class,
add its old module to `_MOVED`. To rename or add an attribute, list it in `_RENAMED` or `_ADDED`.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

# The modules of format 1 that are gone, and where their stored classes are now.
_MOVED = {
    "linalg._active_set": "linalg.limits._active_set",
    "linalg._block_matrices": "linalg.matrices._blocks",
    "linalg._constraints": "linalg.sums._constraints",
    "linalg._distributed": "linalg.matrices._distributed",
    "linalg._matrices": "linalg.matrices._plain",
}
# By class, and so for its subclasses: the attributes that have lost their underscore.
_RENAMED = {
    "StructuredMatrix": (
        "variances",
        "values",
        "factor",
        "blocks",
        "width",
        "parts",
        "part_of_slot",
    ),
}

# By class: the attributes that format 1 lacks, each as a function of those that it has.
_ADDED: dict[str, dict[str, Callable[[dict[str, Any]], object]]] = {
    "MinTReconciler": {
        "robust": lambda old: False,
        "rescale": lambda old: False,
        "_guard": lambda old: None,
    },
    "WishartCovariance": {"_unshrunk": lambda old: None},
    "GaussianReconciler": {"cv": lambda old: None},
    "BootstrapReconciler": {"cv": lambda old: None},
    "TableReconciler": {
        **dict.fromkeys(
            ("grain", "end", "intervals", "fixed", "lower", "upper", "combine"), lambda old: None
        ),
        "searches_": lambda old: {key: {} for key in old["_groups"] if key is not None},
        "absent": lambda old: "auto",
        "roles_": lambda old: dict.fromkeys(old["models_"], "model"),
    },
    "Group": {
        "_is_format_1": lambda old: True,
        "errors": lambda old: {},
        "searches": lambda old: {},
        "clock": lambda old: _module("tables._clock").Clock(old["layout"], old["calendar"]),
        "outputs": lambda old: {
            model: _module("tables._group").Output(model, old["_template"])
            for model in old["reconcilers"]
        },
    },
    "AutoReconciler": {"_careful": lambda old: None},
    "LevelConditionalReconciler": {
        "_filler": lambda old: _module("reconcilers._gaps").bottom_up_solver(
            old["_whole"].constraints
        ),
        "_level_limits": lambda old: _module("reconcilers._level_conditional").level_limits(
            old["_levels"], old["_limits"]
        ),
    },
}


class Stored:
    """A class whose stored attributes have changed since some release."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for kind in type(self).__mro__:
            names = {f"_{name}": name for name in _RENAMED.get(kind.__name__, ())}
            state = {names.get(name, name): value for name, value in state.items()}
            for name, make in _ADDED.get(kind.__name__, {}).items():
                with suppress(KeyError):  # It is made from a fit, and this object has none.
                    state[name] = state[name] if name in state else make(state)
        vars(self).update(state)


def restore_moved_modules() -> None:
    """Make each old name of a module lead to the new one."""
    for old, new in _MOVED.items():
        sys.modules[f"reconcile.{old}"] = _module(new)


def _module(name: str) -> Any:
    """Import late, since every package that stores something imports this module."""
    return import_module(f"reconcile.{name}")
