"""Gaussian-process survival models."""
