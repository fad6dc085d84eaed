"""The distributions of `CopulaReconciler`: one for each node, and what ties them together."""
