"""``predict.ahead``: the risks of those who are still event-free, and the number of events to come."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.columns import require_columns
from riskrace.data.files.reading import read_table
from riskrace.data.outcomes.events import CENSORED
from riskrace.data.outcomes.roles import find_roles, usual_column
from riskrace.data.outcomes.validation import Outcomes, validate_outcomes
from riskrace.data.table import load_table
from riskrace.errors import InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.metrics.life_table import row_weights
from riskrace.runtime.tables import write_csv, write_table
from riskrace.tasks.result import Job

FILES = ("forecast.csv",)
Fleet = tuple[pd.DataFrame, pd.DataFrame, Outcomes]


def read_fleet(config: Mapping[str, Any], columns: list[str], causes: Any, censored: Any) -> Fleet:
    """The rows to forecast, with their times so far. Without a column of events, all are event-free."""
    data, path = dict(config["data"]), config["predict"]["path"] or config["data"]["path"]
    if path is None and data["name"] is None:
        raise InputError(
            "predict.ahead needs predict.path: a file with each subject's time so far, in data.time."
        )
    if path is None:
        table = load_table(data)
        return table.X, table.y, table.outcomes
    frame = read_table(path, data["encoding"])
    names = require_columns(frame, columns, "The model needs every covariate that it was fitted with.")
    events = data["event"] if isinstance(data["event"], list) else [data["event"]]
    if not (
        usual_column(frame, "event")
        or any(str(name).casefold() in map(str.casefold, frame.columns) for name in events)
    ):
        frame, data, censored = frame.assign(event=0), data | {"event": "event", "censored": 0}, 0
    unused = dict.fromkeys(("formula", "treatment", "categorical", "landmark", "fold", "cluster"))
    roles = find_roles(frame, data | unused | {"covariates": names, "accept": ["codes_as_numbers"]})
    y = roles.outcome_table(frame := roles.plain(frame))
    return (
        frame[names],
        y,
        validate_outcomes(y, censored=censored, causes=causes, shortest=np.finfo(float).tiny),
    )


def write_forecast(job: Job, model: SurvivalEstimator, fleet: Fleet) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Write the predictions and ``forecast.csv``, and return their tables."""
    (X, y, outcomes), settings = fleet, job.config["predict"]
    over = outcomes.subject[(outcomes.cause != CENSORED) | ~outcomes.timed]
    if not (running := ~np.isin(outcomes.subject, over)).any():
        raise InputError("predict.ahead found nobody who is still event-free.")
    X, y, outcomes = X[running], y[running], outcomes.take(running)
    ages = pd.Series(outcomes.time).groupby(outcomes.subject).max().to_numpy()
    counts = row_weights(outcomes)[np.unique(outcomes.subject, return_index=True)[1]]
    options = {"periods": y if "entry" in y else None, "max_draws": settings["max_draws"]}
    with job.timed("predict"):
        risks = model.predict_ahead(X, ages, settings["ahead"], settings["level"], **options)
        if "row" in risks:
            risks["row"] = X.index.to_numpy()[risks["row"]]
        table = model.forecast(X, ages, settings["ahead"], settings["level"], count=counts, **options)
        write_table(job.folder.staged(f"predictions.{settings['format']}"), risks)
        write_csv(job.folder.staged("forecast.csv"), table)
    return risks, table
