"""Delegate racing on features that a neural network learns."""
