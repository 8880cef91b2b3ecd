"""``task=validate``: judge a saved model on a new cohort, or a new model on its own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from riskrace.cohort import CENSORED
from riskrace.comparison.held_out import scored_horizons
from riskrace.comparison.optimism import cohort_risks, corrected
from riskrace.data.bundled import NAMES
from riskrace.data.checks.new_rows import impossible, other_ranges
from riskrace.data.columns import counted
from riskrace.data.questions import Question, accepted, ask
from riskrace.data.table import Table, load_table
from riskrace.data.units import unit_of
from riskrace.errors import InputError, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.registry import model_from_config, record_settings
from riskrace.metrics import calibration_curve, net_benefit, validate
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.life_table import LifeTable
from riskrace.notices import collect_notices, notify
from riskrace.prediction.coding import Coding
from riskrace.report.validation import Validation, render_validation
from riskrace.report.wording import Words
from riskrace.runtime.tables import write_csv
from riskrace.tasks.fit import count_outcomes
from riskrace.tasks.predict import load_model
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import write_report

FILES = ("validation.csv", "calibration.csv", "net_benefit.csv", "report.html")


def run(job: Job) -> Result:
    """Predict each subject of the new cohort from its first row, and score those risks."""
    config, settings = job.config, job.config["predict"]
    _check_settings(config)
    with job.timed("read"):
        model = model_from_config(config) if (internal := config["load"] is None) else load_model(config)
        if not isinstance(model, SurvivalEstimator):
            raise InputError(f"task=validate judges predicted risks, and {model.title} predicts none.")
        table = load_table(config["data"]) if internal else _cohort(config["data"], model)
    accept = accepted(config["data"]["accept"])
    if internal:
        with job.timed("fit"):
            fit_table(model, table, job.checkpoints)
    else:
        ask(
            [*_other_terms(model, table, config["data"]), *other_ranges(model.terms_, table.X)],
            accept,
            table.source,
        )
    outcomes, given = table.outcomes, settings["times"]
    if "other_range" not in accept and (far := impossible(model.terms_, table.X)).any():
        outcomes = replace(outcomes, used=outcomes.used & ~np.isin(outcomes.subject, outcomes.subject[far]))
    weights = CensoringWeights.of(LifeTable.of(outcomes))
    times = scored_horizons(model.default_times_ if given is None else given, weights)
    late = times[model.predictor_.horizons(times) > model.predictor_.reach]
    if any(np.isfinite(weights.at(time)[0]).all() for time in late):
        raise InputError(
            f"{model.title} has no estimate after {model.last_time_:.6g}, where the follow-up that it was "
            "fitted to ends. Give earlier predict.times."
        )
    if "time_varying" in outcomes.kinds:
        message = (
            "A subject is predicted from its first row: the later ones give away that it was event-free."
        )
        notify("first_row_only", message)
    with job.timed("predict"):
        risks = cohort_risks(model, table, times, settings["max_draws"])
    with job.timed("score"), collect_notices():  # each group would repeat what has been said of the cohort
        tables = {
            "validation": validate(outcomes, risks, times, level=settings["level"]),
            "calibration": calibration_curve(outcomes, risks, times, level=settings["level"]),
            "net_benefit": net_benefit(outcomes, risks, times),
        }
    resamples, own = config["validate"]["resamples"] * internal, _is_training_cohort(model, table)
    if internal:
        with job.timed("resample"):
            tables |= corrected(model, table, times, tables, resamples, job.checkpoints)
        record_settings(model, config)
    elif own:
        notify(
            "training_cohort",
            "This is the cohort that the model was fitted to, so its scores are apparent ones, which flatter "
            "it. To correct them, leave load out and give the model's settings.",
            level="warning",
        )
    for name, frame in tables.items():
        write_csv(job.folder.staged(f"{name}.csv"), frame)
    found = Validation(
        model,
        table.source,
        outcomes.causes,
        weights.table,
        settings["level"],
        Words(table.labels, table.unit),
        **tables,
        resamples=resamples,
        own=own or internal,
    )
    write_report(job, lambda: render_validation(found, job.notices))
    verb = "Internally validated" if internal else "Apparent performance of" if own else "Validated"
    headline = f"{verb} {model.title} on {table.source}: {counted(found.subjects, 'subject')}."
    headline = " ".join([headline, *found.sentences()])
    if not internal:
        del config["model"], config["inference"]  # the saved model has its own
    summary = {
        "headline": headline,
        "title": model.title,
        "source": table.source,
        **count_outcomes(outcomes),
        "times": times,
    }
    return Result(model=model, metrics=tables["validation"], tables=tables, summary=summary)


def _check_settings(config: dict[str, Any]) -> None:
    check_integer("validate.resamples", config["validate"]["resamples"], 2, 100_000)
    if config["predict"]["path"] is not None or (
        config["load"] and not (config["data"]["path"] or config["data"]["name"])
    ):
        raise InputError("task=validate needs a cohort with its outcomes in data.path, and no predict.path.")
    if config["predict"]["landmark"] is not None:
        raise InputError(
            "task=validate counts risks from the cohort's first entry. For a landmark, set data.landmark."
        )


def _cohort(data: dict[str, Any], model: SurvivalEstimator) -> Table:
    """The new cohort, read with the model's covariates and labels."""
    own: dict[str, Any] = {
        "covariates": list(model.terms_.columns),
        "causes": list(model.causes_),
        "formula": None,
        "categorical": [name for name in model.terms_.columns if not model.terms_.is_numeric(name)],
        "accept": [*accepted(data["accept"]), "codes_as_numbers"],
        "landmark": data["landmark"] or model.predictor_.landmark,
    }
    if data["censored"] == 0:
        own["censored"] = model.predictor_.censored
    if data["path"] is None and data["labels"] is None:  # a bundled cohort knows its causes' names
        names = NAMES.get(data["name"], {}).get("labels", {})
        own["labels"] = {cause: names[cause] for cause in model.causes_ if cause in names}  # type: ignore[index]
    if data["labels"] is None and any(model.predictor_.labels):
        own["labels"] = {
            one: name for one, name in zip(model.causes_, model.predictor_.labels, strict=True) if name
        }
    table = load_table(data | own)
    return replace(table, unit=table.unit or model.predictor_.unit)


def _other_terms(model: SurvivalEstimator, table: Table, data: dict[str, Any]) -> Iterator[Question]:
    """Signs that the new cohort has another unit of time, or other codes."""
    trained, outcomes = model.predictor_, table.outcomes
    if trained.unit and unit_of(str(table.unit)) != unit_of(trained.unit):
        raise InputError(
            f"{table.source} is in {table.unit}, and the model in {trained.unit}. Convert the times."
        )
    if len(events := outcomes.event_times()) >= 5:
        own, usual = np.median(events), np.median(trained.default_times)
        if own > max(4 * usual, trained.last_time) or (4 * own < usual and outcomes.time.max() < usual):
            yield Question(
                "other_time_unit",
                f"Half of the events come by time {own:.4g}. In training half came by {usual:.4g}, and "
                f"follow-up ran to {trained.last_time:.4g} {trained.unit or ''}".rstrip()
                + ".",
                {"the times are in another unit": "convert them"},
                "follow-up is that different",
            )
    all_events = trained.censored is None or any(one.code == "nothing_censored" for one in model.notices_)
    if (
        data["censored"] == 0
        and not all_events
        and len(outcomes) >= 20
        and (outcomes.cause != CENSORED).all()
    ):
        yield Question(
            "status_coding",
            f"Nobody has the model's censored label, {trained.censored}.",
            {
                "the events are coded otherwise": "recode them as in training, or name the label in "
                "data.censored"
            },
            "every row ends in an event",
        )


def _is_training_cohort(model: SurvivalEstimator, table: Table) -> bool:
    """A model without a digest is known by its end of follow-up and its median event time."""
    trained, own = model.predictor_, Coding.learn(model.terms_, table.outcomes, True)
    if trained.digest is not None:
        return trained.digest == own.digest
    return trained.last_time == own.last_time and own.time_scale in trained.default_times
