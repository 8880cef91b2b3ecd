"""The report's evidence on the fit: observed against modelled risk, and proportional hazards."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from riskrace.baselines.proportional import GLOBAL
from riskrace.report import plots
from riskrace.report.fit.effects import MOST_TERMS
from riskrace.report.fit.scope import Scope
from riskrace.report.page import Section, side_by_side
from riskrace.report.wording import p_value

_THIRDS = {"high": "Highest third", "middle": "Middle third", "low": "Lowest third"}


def fit_check(scope: Scope) -> dict[str, Any]:
    """The check that the fit made of itself; empty for a model that was saved without one."""
    return dict(scope.model.diagnostics_.get("fit_check") or {})


def checks_section(scope: Scope) -> Section | None:
    """Whether the model describes the cohort that it was fitted to."""
    check, figures, tables = fit_check(scope), [], []
    text = [check.get("message", "")]
    curves = [one for one in check.get("curves", ()) if one["group"] in _THIRDS]
    top = max((max(*one["observed"], *one["model"]) for one in curves), default=0)
    for j in scope.drawn_causes:
        if own := {one["group"]: one for one in curves if one["cause"] == scope.model.causes_[j]}:
            figures.append(_figure(scope, j, np.array(check["times"]), own, top))
    if figures:
        text[0] += (
            " The subjects are split into thirds by their predicted risk. Where the model is calibrated, "
            "each "
            "third's observed risk (dots) stays near its modelled risk (line). A cause with few events is "
            "not split."
        )
    tests = scope.analysis.tests.query("test == 'proportional_hazards'")
    if len(tests):
        text.append("A small p says that a hazard ratio changes over time, which the model does not allow.")
        shown = [*tests.groupby("term", sort=False)["p"].min().nsmallest(MOST_TERMS).index, GLOBAL]
        tests = tests[tests["term"].isin(shown)].replace({"term": {GLOBAL: "All together"}})
        tables = side_by_side(
            scope.words,
            tests.assign(cell=tests["p"].map(p_value)),
            "term",
            "Covariate",
            "Tests of proportional hazards",
        )
    notes = [
        "These checks use the subjects that the model was fitted to. task=compare and task=validate use "
        "others."
    ]
    return (
        Section("Fit and calibration", text, figures=figures, tables=tables, notes=notes)
        if any(text)
        else None
    )


def _figure(scope: Scope, cause: int, times: np.ndarray, curves: dict[str, Any], top: float) -> Figure:
    ax = plots.new_panel(
        f"Observed and modelled risk of {scope.name(cause)}, in thirds of predicted risk", height=1.9
    )
    marks = []
    for place, (group, label) in enumerate(_THIRDS.items()):
        if one := curves.get(group):
            look: dict[str, Any] = {"color": plots.cause_colour((6, 4, 2)[place]), "markersize": 3.5}
            ax.plot([scope.origin, *times], [0, *one["model"]], linewidth=1.5, **look)
            ax.plot(times, one["observed"], "^so"[place], **look)
            marks.append(Line2D([], [], marker="^so"[place], label=label, **look))
    ax.set_xlim(left=scope.origin)
    plots.percent_axis(ax, top)
    plots.label_panel(ax, scope.name(cause, capital=True), scope.words.axis(), "Risk")
    plots.legend(ax, handles=marks)
    return plots.figure_of(ax)
