"""Lomax and Weibull delegate racing (Zhang and Zhou, 2018; Zhang, Xu, Wang and Zhou, 2023)."""

from racing.classifier import DelegateRacingClassifier
from racing.deep.estimator import DeepRacing
from racing.estimator import DelegateRacing

__all__ = ["DeepRacing", "DelegateRacing", "DelegateRacingClassifier"]
