"""A table of sales, read once into arrays, and what is assumed about its gaps and zeros."""
