"""The report's first screen: what was analysed, what was found, and whether to trust it."""

import numpy as np
import pandas as pd

from riskrace.baselines.proportional import GLOBAL
from riskrace.cohort import CENSORED
from riskrace.data.columns import counted
from riskrace.metrics.life_table import row_counts
from riskrace.report.fit.checks import fit_check
from riskrace.report.fit.effects import leading
from riskrace.report.fit.forecast import forecast_sentences
from riskrace.report.fit.incidence import MeanRisks
from riskrace.report.fit.scope import Scope
from riskrace.report.fit.treatment import treatment_sentences
from riskrace.report.registry import model_findings, registered
from riskrace.report.status import ANALYSED, FOUND, TRUST
from riskrace.report.wording import MEASURES, effect, listed, p_value, percent, risk

_EVENTS_A_TERM = 10
_MOST_CAUSES, _MOST_EFFECTS = 3, 3


def summary(scope: Scope, risks: MeanRisks, forecast: pd.DataFrame | None) -> dict[str, list[str]]:
    """A few sentences under each of the three questions."""
    analysis = scope.analysis
    treated = treatment_sentences(analysis.treatment, analysis.treated_by, scope.words)
    found = [*_effects(scope), *registered(model_findings, scope.model, scope.words)]
    return {
        ANALYSED: [_analysed(scope)],
        FOUND: [
            *(treated or found),
            *forecast_sentences(forecast, scope.words),
            _risks(scope, risks),
            *_groups(scope),
        ],
        TRUST: [fit_check(scope).get("message", ""), *_few_events(scope), *_not_proportional(scope)],
    }


def _analysed(scope: Scope) -> str:
    outcomes = scope.outcomes
    events = int(row_counts(outcomes)[outcomes.used & (outcomes.cause != CENSORED)].sum())
    used = scope.model.terms_.columns if scope.model.terms_.formula else scope.varying
    causes = listed([f"{scope.name(j)}: {count:,}" for j, count in enumerate(scope.events)], 6)
    return (
        f"Of {counted(scope.n_subjects, 'subject')}, {events:,} had an event"
        + f" ({causes})" * (len(scope.events) > 1)
        + f" in follow-up that ends at {scope.words.when(scope.model.last_time_)}. "
        + (
            f"Covariates: {listed([*map(scope.words.term, used)])}."
            if scope.varying
            else "The model uses no covariates."
        )
    )


def _risks(scope: Scope, risks: MeanRisks) -> str:
    horizon, findings = scope.main_horizon, list[str]()
    if horizon > scope.model.predictor_.reach:
        return f"The model has no estimate by {scope.words.when(horizon)}, after the end of follow-up."
    for cause in scope.drawn_causes:
        estimate, lower, upper = risks.at(cause, horizon)
        words = risk(estimate, lower, upper)
        if np.isfinite(lower) and not findings:
            words = f"{percent(estimate)} ({scope.interval} {percent(lower)} to {percent(upper)})"
        findings.append(f"{words} for {scope.name(cause)}")
    beyond = ", which is after the end of follow-up" * (horizon > scope.model.last_time_)
    return (
        f"By {scope.words.when(horizon)}{beyond}, the model puts the average risk at "
        f"{listed(findings)}{scope.since}."
    ) + " The table of risks has the rarer causes too." * (len(findings) < len(scope.events))


def _groups(scope: Scope) -> list[str]:
    tests = scope.analysis.tests.query("test == 'gray'")
    found = [f"{p_value(line.p)} for {scope.words.cause(line.cause)}" for line in tests.itertuples()]
    return (
        [f"Gray's test of equal incidence by {scope.words.term(tests['term'].iloc[0])}: {listed(found, 6)}."]
        if found
        else []
    )


def _effects(scope: Scope) -> list[str]:
    """For the commonest causes, the covariates that move the risk most, each with its reference or unit."""
    table, sentences = leading(scope), []
    if (table := table.dropna(subset="estimate")).empty:
        return []
    measure, terms = table["measure"].iloc[0], scope.model.terms_
    what = MEASURES[measure].lower() + f" by {scope.words.when(scope.main_horizon)}, in points" * (
        measure == "risk_difference"
    )
    table = table.assign(
        size=np.abs(table["estimate"] if measure == "risk_difference" else np.log(table["estimate"]))
    )
    for j in sorted(np.argsort(-scope.events, kind="stable")[:_MOST_CAUSES]):
        own = table[table["cause"] == scope.model.causes_[j]].sort_values(
            ["strength", "size"], ascending=False
        )
        found = []
        for line in own.drop_duplicates("column").head(_MOST_EFFECTS).itertuples():
            term, bar, within = line.term.partition(" | ")
            if term.startswith(f"{line.column}="):
                term += f" against {terms.grid(line.column)[0]}"
            elif ": " not in term:
                term = (
                    f"{term} 1 against 0"
                    if line.column and terms.grid(line.column) == [0, 1]
                    else f"each unit of {term}"
                )
            term = scope.words.term(
                term.replace(": ", " at ").replace(" vs ", " against ") + f" where {within}" * bool(bar)
            )
            found.append(f"{effect(line)} for {term}")
        sentences += [f"{scope.name(j, capital=True)}, {what}: {'; '.join(found)}."] * bool(found)
    return sentences


def _few_events(scope: Scope) -> list[str]:
    fault = "are unstable and tend to be overstated" if scope.classical else "lean on the prior"
    terms = len(scope.model.terms_.features)
    few = [
        f"{scope.name(j)} has {counted(count, 'event')}"
        for j, count in enumerate(scope.events)
        if count < _EVENTS_A_TERM * terms
    ]
    words = (
        f"Caution: {listed(few, 4)} for {counted(terms, 'covariate term')}. With under {_EVENTS_A_TERM} "
        "events "
        "a term, effects "
        f"{fault}."
    )
    return [words] if few else []


def _not_proportional(scope: Scope) -> list[str]:
    tests = scope.analysis.tests
    failed = tests[
        (tests["test"] == "proportional_hazards") & (tests["term"] == GLOBAL) & (tests["p"] < 0.05)
    ]
    found = [f"{scope.words.cause(line.cause)} ({p_value(line.p)})" for line in failed.itertuples()]
    words = (
        f"Caution: hazards are not proportional for {listed(found)}, so a ratio is an average over follow-up."
    )
    return [words] if found else []
