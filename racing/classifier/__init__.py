"""Delegate racing as a classifier (Zhang, Xu, Wang and Zhou, 2023, appendix E)."""

from racing.classifier.estimator import DelegateRacingClassifier

__all__ = ["DelegateRacingClassifier"]
