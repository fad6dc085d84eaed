"""How `AutoReconciler` chooses: what it tries, where it starts, and how far it moves from there.

docs/thresholds.md says which of the values in these modules were chosen on real data.
"""
