"""The base classes of the reconcilers, their drivers, and how one holds others."""
