"""``task=compare``: cross-validate several models on one cohort."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskrace.baselines import AalenJohansen
from riskrace.comparison.candidates import STACK, able_models, compared_models
from riskrace.comparison.findings import Findings
from riskrace.comparison.folds import Folds, split_counts
from riskrace.comparison.held_out import (
    CrossValidation,
    Record,
    Risks,
    cross_validate,
    gather_notices,
    scored_horizons,
)
from riskrace.comparison.scoring import score
from riskrace.comparison.stacking import stack
from riskrace.data.columns import counted
from riskrace.data.design.terms import Terms
from riskrace.data.table import Table, load_table
from riskrace.errors import InputError, check_flag
from riskrace.estimator import SurvivalEstimator
from riskrace.metrics import calibration_curve, validate
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.life_table import LifeTable
from riskrace.notices import collect_notices, notify
from riskrace.prediction.coding import Coding
from riskrace.report.comparison import render_comparison
from riskrace.report.wording import Words
from riskrace.runtime.devices import local_devices
from riskrace.runtime.tables import write_csv
from riskrace.tasks.fit import count_outcomes
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import write_report

FILES = ("metrics.csv", "differences.csv", "calibration.csv", "out_of_fold.csv", "weights.csv", "report.html")


def run(job: Job) -> Result:
    """Check all input, fit every model without each fold, and score the pooled predictions."""
    config, level = job.config, job.config["predict"]["level"]
    _check_settings(config)
    models = compared_models(config)
    with job.timed("read"):
        table = load_table(config["data"])
    models = able_models(models, table.outcomes, config)
    counts, table = (
        count_outcomes(table.outcomes),
        split_counts(table, config["compare"]["folds"], config["seed"]),
    )
    weights = CensoringWeights.of(LifeTable.of(table.outcomes))
    trial = _trial(config, table, weights)
    stacked = config["compare"]["stack"]
    if stacked and (len(models) < 2 or len(trial.folds) < 3):
        raise InputError(
            "compare.stack needs at least two models and three folds. Add some, or leave it out."
        )

    with job.timed("fit"):
        records = cross_validate(models, trial, job.checkpoints, pairs=stacked)
    gather_notices(records, {notice.code for notice in job.notices})
    with job.timed("score"):
        risks = {name: record.pooled(trial) for name, record in records.items()}
        titles, shares = {name: models[name].title for name in records}, None
        if stacked:
            risks[STACK], shares = stack(records, trial)
            titles[STACK] = "a weighted average of the others"
        without_covariates = [name for name in records if isinstance(models[name], AalenJohansen)]
        scores, differences = score(risks, trial, weights, level)
        findings = Findings(
            trial,
            titles,
            without_covariates,
            scores,
            differences,
            _each(calibration_curve, risks, trial, level),
            shares,
            level,
            _each(validate, risks, trial, level).query("metric in ('oe_ratio', 'calibration_slope')"),
        )

    metrics = scores.dropna(subset="time")[["model", "cause", "time", "metric", "value", "lower", "upper"]]
    shares_of_one = metrics["metric"] != "ipa"
    metrics.loc[shares_of_one, ["lower", "upper"]] = metrics.loc[shares_of_one, ["lower", "upper"]].clip(0, 1)
    metrics = pd.concat([metrics, findings.recalibration]).infer_objects()
    metrics = pd.concat([metrics[metrics["model"] == name] for name in risks], ignore_index=True)
    tables = {
        "differences": differences,
        "calibration": findings.calibration,
        "out_of_fold": _tidy(risks, trial),
    }
    tables |= {} if shares is None else {"weights": shares}
    for name, frame in {"metrics": metrics, **tables}.items():
        write_csv(job.folder.staged(f"{name}.csv"), frame)
    write_report(job, lambda: render_comparison(findings, job.notices, Words(table.labels, table.unit)))
    return Result(metrics=metrics, tables=tables, summary=_summary(findings, models, records) | counts)


def _check_settings(config: Mapping[str, Any]) -> None:
    for key, value in (("load", config["load"]), ("predict.path", config["predict"]["path"])):
        if value is not None:
            raise InputError(
                f"task=compare fits its own models and tests them on data.path. Leave {key} out."
            )
    check_flag("compare.stack", config["compare"]["stack"])
    local_devices(config["device"])


def _trial(config: Mapping[str, Any], table: Table, weights: CensoringWeights) -> CrossValidation:
    """Settle the folds and the horizons, and say what the scores will mean."""
    folds, given = Folds.of(table, config["compare"]["folds"], config["seed"]), config["predict"]["times"]
    usual = Coding.learn(Terms((), ()), table.outcomes, False).default_times
    times = scored_horizons(usual if given is None else given, weights)
    trial = CrossValidation(table, folds, times, config["predict"]["max_draws"])
    with collect_notices():  # what some fold could not read is refused now
        Terms.plain(trial.covariates).design(trial.covariates)
    if "time_varying" in table.outcomes.kinds:
        notify(
            "first_row_only",
            "The models are fitted to all rows, but a held-out subject is predicted from its first, "
            "since the later ones would give away that it was still event-free.",
        )
    return trial


def _each(
    function: Callable[..., pd.DataFrame], risks: Mapping[str, Risks], trial: CrossValidation, level: float
) -> pd.DataFrame:
    with collect_notices():  # each group would repeat what has been said of the cohort
        curves = {
            name: function(trial.table.outcomes, risk[trial.subject_of_row], trial.times, level=level)
            for name, risk in risks.items()
        }
    return pd.concat(curves, names=["model"]).reset_index("model").reset_index(drop=True)


def _tidy(risks: Mapping[str, Risks], trial: CrossValidation) -> pd.DataFrame:
    """A line for each model, subject, cause and time."""
    axes = [list(risks), range(len(trial.subjects)), list(trial.table.outcomes.causes), trial.times]
    frame = pd.MultiIndex.from_product(axes, names=["model", "subject", "cause", "time"]).to_frame(
        index=False
    )
    subject, ids = frame.pop("subject").to_numpy(), trial.table.y.get("id")
    rows = trial.subjects[subject]
    frame.insert(1, *(("row", trial.table.y.index[rows]) if ids is None else ("id", ids.to_numpy()[rows])))
    frame.insert(2, "fold", pd.Index(trial.folds.labels)[trial.fold[subject]])
    return frame.assign(cif=np.array([risk[:, 1:] for risk in risks.values()]).ravel())


def _summary(
    findings: Findings, models: Mapping[str, SurvivalEstimator], records: Mapping[str, Record]
) -> dict[str, Any]:
    trial, overall = findings.trial, findings.overall
    described = {name: {"title": findings.titles[name], **overall.loc[name]} for name in overall.index}
    for name, record in records.items():
        described[name] |= {
            "fits": len(record.risks),
            "fits_converged": record.converged,
            "seconds": round(record.seconds, 3),
            "settings": {
                k: v for k, v in models[name].settings_in_force().items() if k not in ("censored", "causes")
            },
        }
    ranking = ", ".join(f"{name} {100 * gain:z.1f}%" for name, gain in overall["ipa"].items())
    return {
        "headline": f"Compared {counted(len(overall), 'model')} on {trial.table.source} in "
        f"{len(trial.folds)} folds. Gain in Brier score over Aalen-Johansen (IPA): {ranking}.",
        "source": trial.table.source,
        "folds": len(trial.folds),
        "times": trial.times,
        "best": overall.index[0],
        "models": described,
    }
