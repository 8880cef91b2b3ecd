"""The report's first screen: what was analysed, what was found, and whether to trust it."""

import numpy as np

from riskrace.baselines.proportional import GLOBAL
from riskrace.cohort import CENSORED
from riskrace.data.columns import counted
from riskrace.metrics.life_table import row_counts
from riskrace.report.fit.checks import fit_check
from riskrace.report.fit.effects import leading
from riskrace.report.fit.incidence import MeanRisks
from riskrace.report.fit.scope import Scope
from riskrace.report.status import ANALYSED, FOUND, TRUST
from riskrace.report.wording import MEASURES, effect, listed, p_value, percent, risk

_EVENTS_A_TERM = 10
_MOST_CAUSES, _MOST_EFFECTS = 3, 3


def summary(scope: Scope, risks: MeanRisks) -> dict[str, list[str]]:
    """A few sentences under each of the three questions."""
    return {
        ANALYSED: [_analysed(scope)],
        FOUND: [_risks(scope, risks), *_groups(scope), *_effects(scope)],
        TRUST: [fit_check(scope).get("message", ""), *_few_events(scope), *_not_proportional(scope)],
    }


def _analysed(scope: Scope) -> str:
    outcomes = scope.outcomes
    events = int(row_counts(outcomes)[outcomes.used & (outcomes.cause != CENSORED)].sum())
    causes = listed([f"{scope.name(j)}: {count:,}" for j, count in enumerate(scope.events)], 6)
    return (
        f"Of {counted(scope.n_subjects, 'subject')}, {events:,} had an event"
        + f" ({causes})" * (len(scope.events) > 1)
        + f" in follow-up that ends at {scope.words.when(scope.model.last_time_)}. "
        + (f"Covariates: {listed(scope.varying)}." if scope.varying else "The model uses no covariates.")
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
        [f"Gray's test of equal incidence by {tests['term'].iloc[0]}: {listed(found, 6)}."] if found else []
    )


def _effects(scope: Scope) -> list[str]:
    """For the commonest causes, the effects whose intervals lie farthest from no effect."""
    table = leading(scope)
    if table["lower"].isna().all():
        return []
    measure, sentences = table["measure"].iloc[0], []
    none = float(measure != "risk_difference")
    clear = table[(table["lower"] > none) | (table["upper"] < none)]
    what = MEASURES[measure].lower() + (
        "" if none else f" by {scope.words.when(scope.main_horizon)}, in points"
    )
    for j in sorted(np.argsort(-scope.events, kind="stable")[:_MOST_CAUSES]):
        own = clear[clear["cause"] == scope.model.causes_[j]].sort_values("strength", ascending=False)
        found = [
            f"{effect(line)} for {line.term.replace(': ', ' ')}"
            for line in own.head(_MOST_EFFECTS).itertuples()
        ]
        found += [f"and {len(own) - len(found):,} more"] * (len(own) > len(found))
        name = scope.name(j, capital=True)
        sentences.append(f"{name}, {what}: {'; '.join(found)}." if found else f"{name}: no effect is clear.")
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
