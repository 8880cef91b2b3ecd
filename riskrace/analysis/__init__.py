"""What a paper on competing risks reports before any model: the cohort and its incidence, by group."""

from riskrace.analysis.characteristics import describe_cohort
from riskrace.analysis.groups import gray_test, incidence_by_group
from riskrace.analysis.treatment import treatment_effects

__all__ = ["describe_cohort", "gray_test", "incidence_by_group", "treatment_effects"]
