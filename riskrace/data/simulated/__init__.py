"""Simulated cohorts that know their true curves."""

from riskrace.data.simulated.scenario import Scenario, load_scenario

__all__ = ["Scenario", "load_scenario"]
