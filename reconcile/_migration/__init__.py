"""Loads what earlier releases pickled, through plain `pickle.loads`.

A pickle names each class by its module, and holds its attributes by name.

- `_moved` is the one table of modules that are gone, and of where their classes are now.
- Each other module has `UPGRADES`, with a function for each class whose attributes have changed, by
  the class's name. It serves subclasses too, changes the stored attributes in place, and leaves
  current ones alone. The class must inherit from `Stored`.
"""

from reconcile._migration._loading import Stored, serve_moved_modules
