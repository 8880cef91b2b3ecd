"""Mixture hazards with hierarchical completely random measures."""
