"""How `AutoReconciler` chooses: what it tries, where it starts, and how far it moves from there.

The margins in these modules, and the means to start from, were tuned on the project's real data
sets, which docs/accuracy.md lists. They do not follow from any theory, and other data may be
better served by others.
"""
