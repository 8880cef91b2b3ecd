"""Simulation studies: many data sets simulated, fitted and scored as one program."""

from riskrace.study.driver import run_study
from riskrace.study.scores import Study

__all__ = ["Study", "run_study"]
