"""The two points at which `pickle` meets the tables of changes: imports, and `__setstate__`."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from reconcile._migration import _covariance, _fronts, _linalg, _probabilistic, _reconcilers
from reconcile._migration._common import State, current
from reconcile._migration._moved import MOVED

_PARTS = (_linalg, _covariance, _reconcilers, _probabilistic, _fronts)
_MOVED = {f"reconcile.{old}": new for old, new in MOVED.items()}
# A package that is gone must be there too, or the modules in it could not be imported.
_PACKAGES = {name.rsplit(".", depth)[0] for name in _MOVED for depth in (1, 2)}
_UPGRADES = {name: upgrade for part in _PARTS for name, upgrade in part.UPGRADES.items()}


class Stored:
    """A class whose stored attributes have changed since some release."""

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        for kind in type(self).__mro__:
            is_ours = kind.__module__.startswith("reconcile.")
            if is_ours and kind.__name__ in _UPGRADES:
                _UPGRADES[kind.__name__](state)
        vars(self).update(state)


class _MovedModules(MetaPathFinder, Loader):
    """Answers the import of a module that is gone, with one that holds its classes."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name not in _MOVED and name not in _PACKAGES:
            return None
        return ModuleSpec(name, self, is_package=name in _PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        destination = _MOVED.get(module.__name__, {})
        if isinstance(destination, str):
            members = vars(import_module(f"reconcile.{destination}"))
            moved = {name: value for name, value in members.items() if not name.startswith("__")}
        else:
            moved = {name: current(path) for name, path in destination.items()}
        vars(module).update(moved)


def serve_moved_modules() -> None:
    """Make the old names of modules importable."""
    sys.meta_path.append(_MovedModules())
