"""A paragraph of methods, to go into a paper."""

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

model_in_words.register(AalenJohansen, lambda _: "the Aalen-Johansen estimator, with the Bayesian bootstrap")
model_in_words.register(
    CauseSpecificCox, lambda _: "cause-specific Cox regression, with Efron's rule for ties"
)
model_in_words.register(FineGray, lambda _: "Fine-Gray regression of the subdistribution hazard")
model_in_words.register(Stack, lambda _: "an average of models, weighted by cross-validation (stacking)")


def methods_section(scope: Scope) -> Section:
    """What was done, in the past tense, with nothing that this run did not do."""
    model, outcomes, tests = scope.model, scope.outcomes, set(scope.analysis.tests["test"])
    causes = listed([scope.name(j) for j in range(len(scope.events))], 20)
    allowed = ["right censoring", *(words for kind, words in _OUTCOMES.items() if kind in outcomes.kinds)]
    sentences = [
        f"We analysed the time to {causes}{' as competing risks' * (len(scope.events) > 1)} in "
        f"{counted(scope.n_subjects, 'subject')}, allowing for {listed(allowed)}.",
        f"Cumulative incidence was estimated by {registered(model_in_words, model)}"
        + (f", on {listed(scope.varying, 20)}." if scope.varying else "."),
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
    if scope.model.standardise and any(map(encoder.is_numeric, scope.varying)):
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
        sentences.append("Intervals of risks come from simulating the estimates' large-sample distribution.")
    if any(notice.code == "undetermined_effect" for notice in scope.model.notices_):
        sentences.append("Coefficients that the data did not determine were given a weak normal prior.")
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
