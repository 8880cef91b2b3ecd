"""Benchmarks and the papers' tables. Run them from a checkout: ``python -m experiments.NAME``."""
