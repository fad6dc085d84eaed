"""The methods of `ConditioningReconciler`.

Each node has a base law p. The reconciled law of the bottom values b is proportional to the product
of every node's p at its own value, which for an upper node is its sum of b. Draws are arrays of
shape (bottom, draws), since each step works on all draws of a few nodes.
"""
