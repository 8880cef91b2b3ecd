"""Mixture hazards on hierarchical completely random measures (Del Sole, Lijoi and Prünster, 2026)."""

from hcrm.estimator import MixtureHazards

__all__ = ["MixtureHazards"]
