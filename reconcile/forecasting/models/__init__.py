"""The base models, behind one interface."""
