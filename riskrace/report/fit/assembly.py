"""The report of a fit: the answers first, then their evidence, and the model's internals folded away."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from riskrace.analysis.fitted import Analysis
from riskrace.curves import check_times
from riskrace.data.design.terms import as_frame, paired_frame
from riskrace.data.outcomes.validation import Outcomes
from riskrace.data.table import Table
from riskrace.errors import InputError, check_number
from riskrace.estimator.model import computing
from riskrace.estimator.survival import SurvivalEstimator
from riskrace.notices import Notice, collect_notices
from riskrace.report.fit.checks import checks_section
from riskrace.report.fit.cohort import cohort_section, groups_section
from riskrace.report.fit.effects import effects_section, importance_section, levels_section
from riskrace.report.fit.forecast import forecast_section
from riskrace.report.fit.incidence import MeanRisks, incidence_section
from riskrace.report.fit.methods import methods_section
from riskrace.report.fit.profiles import profiles_section
from riskrace.report.fit.scope import Scope
from riskrace.report.fit.summary import summary
from riskrace.report.fit.treatment import treatment_section
from riskrace.report.page import render_page
from riskrace.report.registry import model_sections, registered
from riskrace.report.status import framed
from riskrace.report.wording import Words


def render_report(
    model: SurvivalEstimator,
    X: Any,
    outcomes: Outcomes,
    *,
    source: str,
    notices: Sequence[Notice],
    level: float = 0.95,
    times: Any = None,
    analysis: Analysis | None = None,
    table: Table | None = None,
    forecast: Any = None,
) -> str:
    """One self-contained HTML page that describes a fit.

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
        The horizons. By default, the model's ``default_times_``.
    analysis, table, forecast
        From a task: the tables that it has computed, and the names and unit that the cohort came with.
    """
    check_number("level", level, below=1)
    if (X is not None and len(as_frame(X)) != len(outcomes)) or tuple(outcomes.causes) != tuple(
        model.causes_
    ):
        raise InputError("The report needs the covariates and outcomes that the model was fitted to.")
    frame = paired_frame(X, len(outcomes))
    horizons = model.default_times_ if times is None else np.unique(check_times(times))
    labels = dict.fromkeys(model.causes_ if model.causes_ in ((1,), (True,)) else (), "the event")
    words = Words(
        labels | (table.labels if table else {}),
        table.unit if table else None,
        table.names if table else None,
    )
    # Predicting the cohort again would only repeat notices that the page already shows.
    with collect_notices(), computing(model):
        scope = Scope(analysis or Analysis(model, frame, outcomes, horizons, level), words)
        risks = MeanRisks.of(scope)
        findings = [
            treatment_section(scope),
            forecast_section(forecast, words, level),
            incidence_section(scope, risks),
            groups_section(scope),
            effects_section(scope),
            profiles_section(scope),
            levels_section(scope),
            checks_section(scope),
            cohort_section(scope, table),
            methods_section(scope),
            importance_section(scope),
            *(replace(one, folded=True) for one in registered(model_sections, model, frame, outcomes, words)),
        ]
        shown = sorted(filter(None, findings), key=lambda section: section.folded)
        sections = framed(model, summary(scope, risks, forecast), shown, notices, level)
    return render_page(f"Risk report: {source}", sections, subtitle=model.title)
