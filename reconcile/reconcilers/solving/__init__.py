"""The arithmetic behind the estimators: projections, filled gaps, splits and cvxpy."""
