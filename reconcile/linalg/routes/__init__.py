"""The MinT projection, once for each structure. `_choice` picks among them."""
