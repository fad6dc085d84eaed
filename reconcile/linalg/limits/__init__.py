"""The projection within bounds."""
