"""A fitted model's way from raw rows to draws of its curves."""
