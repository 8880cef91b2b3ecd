"""Lomax and Weibull delegate racing."""
