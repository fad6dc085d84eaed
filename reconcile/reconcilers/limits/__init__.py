"""Non-negativity, bounds, and fixed or immutable values: how they are read and enforced."""
