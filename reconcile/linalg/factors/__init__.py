"""Ways to solve a positive definite system."""
