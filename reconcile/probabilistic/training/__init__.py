"""How `ScoreOptimalReconciler` learns its weights."""
