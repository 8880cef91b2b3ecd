"""Simulated cohorts that know their true curves."""
