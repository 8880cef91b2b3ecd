"""What may be wrong with a table. A check changes no data."""
