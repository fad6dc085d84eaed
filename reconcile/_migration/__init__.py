"""Loads what earlier releases pickled, through plain `pickle.loads`.

A pickle names each class by its module, and holds its attributes by name. So each part of the
library has a module here with two tables:

- `MOVED` has the modules that are gone. Each leads to the module that took its place, or else maps
  the names of its stored classes to their new paths. Paths leave out "reconcile.".
- `UPGRADES` has a function for each class whose attributes have changed, by the class's name. It
  serves subclasses too, changes the stored attributes in place, and leaves current ones alone.
  The class must inherit from `Stored`.
"""

from reconcile._migration._loading import Stored, serve_moved_modules
