"""The HTML report, its figures, and the parts from which a model builds its own sections of it."""

from riskrace.report.figures import (
    plot_along,
    plot_calibration,
    plot_effects,
    plot_incidence,
    plot_levels,
    plot_net_benefit,
)
from riskrace.report.fit.assembly import render_report
from riskrace.report.page import Section, render_page
from riskrace.report.registry import model_sections

__all__ = [
    "Section",
    "model_sections",
    "plot_along",
    "plot_calibration",
    "plot_effects",
    "plot_incidence",
    "plot_levels",
    "plot_net_benefit",
    "render_page",
    "render_report",
]
