"""From users' files to long tables, and back."""
