"""Scores of predicted risks against censored outcomes."""
