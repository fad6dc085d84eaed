"""What is learnt from the past, and how that serves a window."""
