"""From a model's quantiles to coherent draws, for `QuantileReconciler` and for long tables."""
