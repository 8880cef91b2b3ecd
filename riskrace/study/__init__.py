"""Simulation studies: many data sets simulated, fitted and scored as one program."""

from riskrace.study.driver import run_paired_study, run_study
from riskrace.study.fitted import FittedScenario
from riskrace.study.paired import PairedStudy
from riskrace.study.scores import Study

__all__ = ["FittedScenario", "PairedStudy", "Study", "run_paired_study", "run_study"]
