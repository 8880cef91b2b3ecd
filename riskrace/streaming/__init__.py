"""Rows in batches: read in chunks, ahead of their use, and shared among devices and hosts."""
