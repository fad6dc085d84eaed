"""The work of each command: a thin front that reads files, calls the library, and prints.

Each command has the module of its name. `_reconciling` is what `run` and `explain` share, and
`_delivery` writes what `run` and `forecast` make.
"""
