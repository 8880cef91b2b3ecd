"""The HTML report, and the parts from which a model builds its own sections of it."""

from riskrace.report.fit_report import render_report
from riskrace.report.page import Section, render_page

__all__ = ["Section", "render_page", "render_report"]
