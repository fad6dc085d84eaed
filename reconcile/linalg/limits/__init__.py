"""The projection within bounds. `_bounded` is the way in, and tries the other modules in turn."""
