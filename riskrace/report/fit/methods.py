"""A paragraph of methods, to go into a paper."""

import re

from riskrace.baselines import AalenJohansen, CauseSpecificCox, FineGray
from riskrace.comparison.stack import Stack
from riskrace.data.columns import counted
from riskrace.report.fit.scope import Scope
from riskrace.report.page import Section
from riskrace.report.registry import model_in_words, registered
from riskrace.report.wording import listed, number
from riskrace.version import __version__

_OUTCOMES = {
    "delayed_entry": "delayed entry (left truncation)",
    "time_varying": "time-varying covariates",
    "interval": "interval censoring",
    "unknown_cause": "events of unknown cause",
    "unknown_time": "events at an unknown time",
}

_METHODS = {
    "crude": "crudely",
    "standardised": "by g-computation",
    "weighted": "by inverse probability weighting (with a logistic model of treatment and a Cox model of "
    "censoring)",
    "doubly_robust": "by the augmented, doubly robust form of that",
}

model_in_words.register(AalenJohansen, lambda _: "the Aalen-Johansen estimator, with the Bayesian bootstrap")
model_in_words.register(
    CauseSpecificCox,
    lambda model: f"cause-specific Cox regression, with {model.ties.capitalize()}'s rule for ties",
)
model_in_words.register(FineGray, lambda _: "Fine-Gray regression of the subdistribution hazard")
model_in_words.register(Stack, lambda _: "an average of models, weighted by cross-validation (stacking)")


def methods_section(scope: Scope) -> Section:
    """What was done, in the past tense, with nothing that this run did not do."""
    model, outcomes, tests = scope.model, scope.outcomes, set(scope.analysis.tests["test"])
    causes = listed([scope.name(j) for j in range(len(scope.events))], 20)
    landmark, terms = model.predictor_.landmark, model.terms_
    kinds = outcomes.kinds - (
        {"delayed_entry"} if outcomes.entry[scope.subjects].max() <= (landmark or 0) else set()
    )
    allowed = ["right censoring"] * bool(scope.life_table.lost.any())
    allowed += [words for kind, words in _OUTCOMES.items() if kind in kinds]
    used = [":".join(map(str, term)) for term in terms.formula.terms] if terms.formula else scope.varying
    used = [scope.words.term(re.sub(r"^1 \| ", "a normal random effect of ", term)) for term in used]
    sentences = [
        f"We analysed the time to {causes}{' as competing risks' * (len(scope.events) > 1)} in "
        + counted(scope.n_subjects, "subject")
        + (f" who were event-free at {scope.words.when(landmark)}" if landmark else "")
        + f", allowing for {listed(allowed)}" * bool(allowed)
        + ".",
        f"Cumulative incidence was estimated by {registered(model_in_words, model)}"
        + (f", on {listed(used, 20)}." if used else "."),
        *_covariates(scope),
        *_inference(scope),
    ]
    if len(scope.analysis.effects):
        sentences.append(
            f"Risk differences and ratios by "
            f"{listed([*map(scope.words.when, scope.horizons)])} were "
            "standardised "
            "to the cohort's covariates."
        )
    if scope.analysis.comparison:
        done = scope.analysis.treatment.dropna(subset="estimate")["method"].unique()
        sentences += [
            f"The arms of {scope.words.term(scope.analysis.comparison.column)} were compared "
            f"{listed([_METHODS[one] for one in done])}."
        ] * bool(len(done))
    if "proportional_hazards" in tests:
        sentences.append("Proportional hazards were assessed by score tests on the Kaplan-Meier time scale.")
    if scope.analysis.groups is not None:
        sentences.append(
            f"Incidence by {scope.analysis.groups.name} was estimated by the Aalen-Johansen method"
            + (", and compared by Gray's test." if "gray" in tests else ".")
        )
    sentences.append(
        f"Intervals are {scope.interval}s. " * scope.has_bands + f"We used riskrace {__version__}."
    )
    return Section("Methods", " ".join(sentences))


def _covariates(scope: Scope) -> list[str]:
    encoder = scope.model.terms_
    logged, missing = (
        [one.column for one in encoder.features if one.kind == kind] for kind in ("log", "missing")
    )
    sentences = []
    if scope.model.standardise and not encoder.formula and any(map(encoder.is_numeric, scope.varying)):
        sentences.append(
            "Numbers were standardised, with any extreme values capped"
            + f" and {listed(logged, 20)} on the log scale" * bool(logged)
            + "."
        )
    if count := scope.model.predictor_.imputations:
        sentences.append(
            "Missing covariates were taken to be missing at random, and imputed by chained equations that "
            "are compatible with a Cox model of each cause."
            + f" The results of {count} imputations were pooled."
            * (count > 1)
        )
    if missing:
        sentences.append(
            f"Missing values of {listed(missing, 20)} were given an indicator, and numbers were filled with "
            "the median."
        )
    return sentences


def _inference(scope: Scope) -> list[str]:
    fit, diagnostics, outcomes, sentences = scope.model.fit_, scope.model.diagnostics_, scope.outcomes, []
    if any(notice.code == "coarse_times" and notice.level == "info" for notice in scope.model.notices_):
        sentences.append("Event times were recorded in steps, and were treated as interval-censored.")
    if outcomes.weight is not None:
        sentences.append("Subjects were weighted by their sampling weights, which were taken as known.")
    if outcomes.cluster is not None:
        sentences.append(
            f"Intervals allow for dependence within {counted(outcomes.cluster.max() + 1, 'cluster')}."
        )
    if fit.info.get("sandwich"):
        sentences.append("Standard errors are robust (sandwich) estimates.")
    if scope.classical and fit.draws:
        sentences.append("Intervals of risks come from the delta method.")
    if any(notice.code == "undetermined_effect" for notice in scope.model.notices_):
        sentences.append("Coefficients that the data did not determine were given a weak normal prior.")
    if any(fit.info.get("firth", ())):
        sentences.append("Causes with under two events for each coefficient had Firth's correction.")
    if fit.chains:
        sentences.append(
            f"The posterior was sampled by Markov chain Monte Carlo, in {counted(fit.chains, 'chain')} of "
            f"{counted(fit.draws // fit.chains, 'draw')}"
            + (
                f" (largest R-hat {diagnostics['max_rhat']:.3f}, smallest effective sample size "
                f"{number(diagnostics['min_ess'])})."
                if diagnostics.get("max_rhat")
                else "."
            )
        )
    elif fit.approximate:
        sentences.append("The posterior was approximated.")
    return sentences
