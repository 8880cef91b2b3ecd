"""Delegate racing by stochastic gradient descent to the posterior mode."""
