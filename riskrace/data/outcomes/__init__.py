"""From a table's columns to validated times and causes."""
