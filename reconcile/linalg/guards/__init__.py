"""What keeps a disagreement far beyond any in the history from spreading."""
