"""The report of a fit: its headline, and its sections in order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskrace.cohort import CENSORED
from riskrace.curves import check_times
from riskrace.data.columns import counted
from riskrace.data.encoding import as_frame
from riskrace.data.outcomes import Outcomes
from riskrace.errors import InputError, check_number
from riskrace.estimator.blocks import sketching
from riskrace.estimator.model import computing
from riskrace.estimator.survival import SurvivalEstimator
from riskrace.notices import Notice, collect_notices
from riskrace.report.fit.cohort import cohort_section
from riskrace.report.fit.contrasts import contrasts_section
from riskrace.report.fit.effects import effects_section, hazards_section, strongest
from riskrace.report.fit.incidence import MeanRisks, incidence_section
from riskrace.report.fit.scope import Scope
from riskrace.report.page import render_page
from riskrace.report.registry import model_sections, registered
from riskrace.report.status import framed
from riskrace.report.wording import listed, number, percent, risk


def render_report(
    model: SurvivalEstimator,
    X: Any,
    outcomes: Outcomes,
    *,
    source: str,
    notices: Sequence[Notice],
    level: float = 0.95,
    times: Any = None,
) -> str:
    """One self-contained HTML page that describes a fit to a reader who is not a statistician.

    Parameters
    ----------
    model, X, outcomes
        A fitted estimator and the cohort that it was fitted to.
    source
        The name of the cohort, such as its file's.
    notices
        What was changed, left out or found doubtful in the run.
    level
        The probability inside every interval.
    times : array-like, optional
        The horizons of the table of risks. By default, the model's ``default_times_`` and a round
        time near the last of them.
    """
    check_number("level", level, below=1)
    horizons = _default_horizons(model) if times is None else np.unique(check_times(times))
    # Predicting the cohort again would only repeat notices that the page already shows.
    with collect_notices(), computing(model), sketching():
        frame = as_frame(pd.DataFrame(index=range(len(outcomes))) if X is None else X)
        if len(frame) != len(outcomes) or tuple(outcomes.causes) != tuple(model.causes_):
            raise InputError("The report needs the covariates and outcomes that the model was fitted to.")
        scope = Scope(model, frame, outcomes, level, horizons)
        risks = MeanRisks.of(scope)
        findings = [cohort_section(scope), incidence_section(scope, risks)]
        if scope.varying:
            columns = strongest(scope)
            findings += [
                part(scope, columns) for part in (effects_section, hazards_section, contrasts_section)
            ]
        findings += registered(model_sections, model, frame, outcomes)
    sections = framed(model, _headline(scope, risks), findings, notices, level)
    return render_page(f"Risk report: {source}", sections, subtitle=model.title)


def _default_horizons(model: SurvivalEstimator) -> np.ndarray:
    """The model's default times and, for the headline, the roundest time soon after the last of them."""
    last = model.default_times_[-1]
    for step in 10 ** np.floor(np.log10(last)) * np.array([1, 0.5, 0.2, 0.1]):
        rounded = float(f"{np.ceil(last / step - 1e-9) * step:.3g}")
        if rounded <= min(1.4 * last, model.last_time_):
            return np.append(model.default_times_[model.default_times_ < rounded * (1 - 1e-3)], rounded)
    return model.default_times_


def _headline(scope: Scope, risks: MeanRisks) -> str:
    horizon = scope.main_horizon
    events = int((scope.outcomes.cause[scope.outcomes.used] != CENSORED).sum())
    findings: list[str] = []
    for cause in scope.drawn_causes:
        estimate, lower, upper = risks.at(cause, horizon)
        words = risk(estimate, lower, upper)
        if scope.has_bands and not findings:
            words = f"{percent(estimate)} ({scope.interval} {percent(lower)} to {percent(upper)})"
        findings.append(f"{words} for {scope.name(cause)}")
    return (
        f"Of {counted(len(scope.subjects), 'subject')}, {events:,} had an event during follow-up. "
        f"By time {number(horizon, 4)}, the model puts the average risk at {listed(findings)}{scope.since}."
    ) + " The table of risks has the rarer causes too." * (len(findings) < len(scope.events))
