"""`RatioReconciler`, and the columns of its three measures."""
