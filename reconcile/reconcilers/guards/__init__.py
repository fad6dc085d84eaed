"""The guard of `robust=True`, and the checks that warn of a result that may be poor."""
