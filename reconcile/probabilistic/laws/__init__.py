"""Distributions to draw from: a law for each node, and what ties the laws together."""
