"""The base classes of the interval wrappers, and their drivers."""
