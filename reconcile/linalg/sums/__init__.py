"""The constraints: what must add up."""
