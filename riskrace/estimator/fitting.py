"""The steps of a survival model's fit, which a table in memory and a streamed one share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from riskrace.cohort import Cohort
from riskrace.data.columns import listing
from riskrace.data.design.matrix import Design
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.resolution import as_intervals, refuse_steps
from riskrace.data.outcomes.validation import Outcomes
from riskrace.data.table import Table
from riskrace.estimator.model import fitting
from riskrace.intervals import FEWEST_UNITS, Evidence
from riskrace.notices import collect_notices, notify
from riskrace.posterior import Fit
from riskrace.prediction.chained import FEWEST, apart, imputations_for, imputed, missing_share
from riskrace.prediction.coding import Coding
from riskrace.prediction.horizons import notify_late_start
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.fit_check import check_fit
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import make_key
from riskrace.streaming.batches import Batches

if TYPE_CHECKING:
    from riskrace.estimator.survival import SurvivalEstimator


@dataclass(frozen=True, eq=False)
class Training:
    """All that a model's ``infer`` is given.

    Attributes
    ----------
    cohort
        The informative rows of `table`, encoded and with scaled times, as `coding` says.
    converged
        The verdict that some draws would get, for a sampler that can go on.
    batches
        All rows, if they stay on disk. `cohort` is then a sample.
    n_exact
        The number of events at a known time, among all rows.
    others
        The cohort under further imputations of its gaps, for a model that `pools` them.
    """

    table: Table
    coding: Coding
    cohort: Cohort
    key: PRNGKeyArray
    checkpoints: Checkpoints
    converged: Callable[[Fit], bool]
    batches: Batches | None
    n_exact: float
    others: Sequence[Cohort] = ()


def fit_table(
    model: "SurvivalEstimator",
    table: Table,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    *,
    check: bool = True,
    infer: Callable[[Training], Fit] | None = None,
) -> None:
    """Fit a table that has been read. A fit that is a step towards another result needs no `check`.

    `infer` takes the place of the model's own.
    """
    with fitting(model, len(table.outcomes)):
        coding, cohorts = encoded(model, table)
        checkpoints = checkpoints.within(table.outcomes.time, table.outcomes.cause, coding.terms.columns)
        fit_cohort(model, table, coding, cohorts, checkpoints, check=check, infer=infer)


def encoded(model: "SurvivalEstimator", table: Table) -> tuple[Coding, list[Cohort]]:
    """All that is learnt from a table before the model is, and the cohort under each imputation."""
    frame, outcomes = table.X[[]] if model.nonparametric else table.X, table.outcomes
    model.check_outcomes(
        outcomes.kinds - {"time_varying"} if model.joins_periods else outcomes.kinds, outcomes.weightings
    )
    model.check_terms(list(frame.columns))
    terms = Terms.learn(frame, counts=outcomes.count, **model.term_options)
    outcomes = outcomes.well_observed() if model.stepped else outcomes
    terms = replace(terms, inputs=table.inputs or terms.inputs)
    coding = Coding.learn(terms, outcomes, model.standardise).named_as(table)
    if not model.stepped and "interval" in model.outcome_kinds:
        outcomes = as_intervals(outcomes, model.resolution)
    elif not model.stepped:
        refuse_steps(outcomes, model.resolution, model.title)
    design = coding.terms.design(frame)
    if "count" in outcomes.weightings - model.weightings:
        outcomes, rows = outcomes.repeated()
        design = design[rows]
    if design.gaps is not None:
        rows, outcomes = apart(design, outcomes)
        design = design[rows]
        share, count = missing_share(design, outcomes), model.imputations
        if count == "auto" or model.pools == 1:
            count = imputations_for(share, design.matrix.size, model.pools or FEWEST)
        coding = replace(coding, imputations=count, missing=share)
    laws, designs = imputed(coding.terms, design, outcomes, coding.imputations, model.seed)
    coding = replace(coding, terms=laws.terms)
    cohorts = [cohort_for(model, coding, one, outcomes) for one in designs]
    model.check_outcomes(cohorts[0].kinds & table.outcomes.kinds)
    return coding, cohorts


def cohort_for(model: "SurvivalEstimator", coding: Coding, design: Design, outcomes: Outcomes) -> Cohort:
    """Some complete rows as a model is fitted to them."""
    cohort = coding.cohort(design, outcomes)
    return cohort.merged()[0] if model.joins_periods else cohort


def fit_cohort(
    model: "SurvivalEstimator",
    table: Table,
    coding: Coding,
    cohorts: Sequence[Cohort],
    checkpoints: Checkpoints,
    batches: Batches | None = None,
    n_exact: float | None = None,
    *,
    check: bool = True,
    infer: Callable[[Training], Fit] | None = None,
) -> None:
    """Infer from each imputation of a cohort, judge the result, and set it against the data."""
    (cohort, *others), infer = cohorts, infer or model.infer
    if batches is None:  # a stream has more rows than its sample tells of
        coding = replace(coding, evidence=Evidence.of(cohort))

    def judged(predictor: Predictor) -> dict[str, Any]:
        return model.judge(predictor, partial(predictor.traces, np.asarray(cohort.design)))

    def converged(fit: Fit) -> bool:
        with collect_notices():
            return bool(judged(model.predictor(coding, fit))["converged"])

    key, n_exact = make_key(model.seed), cohort.n_exact if n_exact is None else n_exact
    training = Training(table, coding, cohort, key, checkpoints, converged, batches, n_exact)
    fit = infer(replace(training, others=others) if model.pools else training)
    model.diagnostics_ = judged(model.predictor(coding, fit))
    for number, other in enumerate(() if model.pools else others, 1):
        own: dict[str, Any] = {
            "key": jax.random.fold_in(key, number),
            "checkpoints": checkpoints.within(number),
        }
        with collect_notices() as notices:
            verdict = judged(
                model.predictor(coding, further := infer(replace(training, cohort=other, **own)))
            )
        if model.diagnostics_["converged"] and not verdict["converged"]:
            model.diagnostics_ = verdict
            for notice in notices:
                notify(**notice.to_json())
        if further.draws == fit.draws:  # an optimiser may find its bands too costly in one fit alone
            fit = replace(fit, others=(*fit.others, further))
    model.predictor_ = model.predictor(coding, fit)
    if check:
        notify_late_start(cohort, coding.time_scale)
        _notify_scant(model.predictor_, cohort.cluster is not None)
        # Aalen-Johansen is what the others are checked against. Members of a stack may differ in their terms.
        if not model.nonparametric and model.terms_.covariates == coding.terms.covariates:
            model.diagnostics_["fit_check"] = check_fit(
                model.predictor_, cohort, model.alternative, model.strict
            )


def _notify_scant(model: Predictor, clustered: bool) -> None:
    """Say which figures the evidence cannot carry."""
    features, few = model.terms.features, f"In effect, fewer than {FEWEST_UNITS}"
    units = {one.name: model.units_behind(np.arange(len(features)) == k) for k, one in enumerate(features)}
    if thin := [name for name, count in units.items() if not count]:
        notify(
            "thin_group",
            f"{few} subjects differ from the others in {listing(thin)}, so that effect is left empty. "
            "Merge rare categories, or leave the column out of data.covariates.",
        )
    if corrected := [f"cause {one}" for one in compress(model.causes, model.fit.info.get("firth", ()))]:
        notify(
            "few_events",
            f"There are too few events of {', '.join(corrected)} for {len(features)} coefficients, so plain "
            "maximum likelihood would overstate the effects. Firth's correction is used, unless "
            "model.firth=false.",
        )
    units = {f"cause {model.causes[j]}": count for j, count in enumerate(model.evidence.events[1:])} | units
    if scant := [name for name, count in units.items() if 0 < count < FEWEST_UNITS]:
        code, what, remedy = (
            ("few_clusters", "clusters", "Leave data.cluster out, and make the column a covariate.")
            if clustered
            else ("uneven_weights", "subjects", "Trim the largest weights, if they are very uneven.")
        )
        message = f"{few} {what} speak of {listing(scant)}, so those intervals are left empty. {remedy}"
        notify(code, message, level="warning")
