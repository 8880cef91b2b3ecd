"""``task=fit`` and ``task=predict`` for a classifier, whose classes are the column ``data.event``."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.checks.screening import leave_out, objections
from riskrace.data.columns import find_column, quote, refuse_rows, require_columns
from riskrace.data.design.terms import Terms
from riskrace.data.files.reading import read_table
from riskrace.data.outcomes.roles import Roles, categorical, listed, missing_codes
from riskrace.data.outcomes.weights import WEIGHTINGS
from riskrace.data.table import load_table
from riskrace.errors import InputError, check_choice
from riskrace.estimator.classifier import Classifier
from riskrace.notices import collect_notices, notify
from riskrace.report.registry import classifier_page, registered
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.runtime.tables import FORMATS, write_table
from riskrace.streaming.scan import Scan
from riskrace.tasks.launch import streams
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import Fitted, predicted, try_new_rows, write_model, write_report

#: Columns that are no covariates when the config names them, although a classifier reads only the id.
_OTHER_ROLES = ("time", "entry", "upper", "id", "fold")
_SURVIVAL_DEFAULTS = {
    "data.censored": 0,
    "data.causes": None,
    "data.group": None,
    "data.labels": None,
    "data.unit": None,
    "data.origin": None,
    "data.resolution": None,
    "predict.times": None,
    "predict.landmark": None,
}


def fit(job: Job, model: Classifier) -> Result:
    """Check all input, fit, and write the model, its tables and the report."""
    config = job.config
    _check_settings(config)
    with job.timed("read"):
        frame = _read_data(config["data"])
        X, labels = _split(frame, config["data"])
        if config["predict"]["path"] is not None:
            frame = read_table(config["predict"]["path"], config["data"]["encoding"])
        _ids(config, frame)
        with collect_notices():  # a fault in the rows to predict must not surface after a long fit
            Terms.learn(X).design(frame)
    with job.timed("fit"):
        model.fit_rows(X, labels, job.checkpoints)
    predictions = _write_predictions(job, model, frame)
    result = _finish(model, X, labels, len(X), job)
    result.predictions = predictions
    return result


def fit_streamed(config: dict[str, Any], model: Classifier, checkpoints: Checkpoints) -> Fitted:
    """The fit of `riskrace.tasks.stream`, to a table that stays on disk or on several processes."""

    _check_settings(config)
    if not streams(config):
        frame = _read_data(config["data"])
        X, labels = _split(frame, config["data"])
        with collect_notices():
            try_new_rows(config, Terms.learn(X))
        model.fit_rows(X, labels, checkpoints)
        return Fitted(frame, partial(_finish, model, X, labels, len(X)))
    scan = Scan(config["data"], _roles)
    leave_out(scan.left_out)
    with collect_notices():
        try_new_rows(config, scan.terms(scan.columns, standardise=model.standardise))
    model.fit_scan(scan, checkpoints)
    return Fitted(scan, partial(_finish, model, scan.sample, scan.sample[scan.roles["event"]], scan.n_rows))


def predict(job: Job, model: Classifier) -> Result:
    """Write the predictions of a loaded model."""
    config, columns = job.config, model.terms_.columns
    _check_settings(config)
    with job.timed("read"):
        if config["predict"]["path"] is not None:
            frame = read_table(config["predict"]["path"], config["data"]["encoding"])
        elif config["data"]["path"] is not None or config["data"]["name"] is not None:
            frame = _read_data(config["data"])
        elif columns:
            raise InputError(
                f"task=predict needs predict.path: a file with the columns {', '.join(columns)}."
            )
        else:
            frame = pd.DataFrame(index=range(1))
    predictions = _write_predictions(job, model, frame)
    return predicted(job, model, len(frame), predictions, "Classified")


def prediction_table(config: Mapping[str, Any], model: Classifier, frame: pd.DataFrame) -> pd.DataFrame:
    """The lines of ``predictions.csv`` for a table as it was read."""
    ids, settings = _ids(config, frame), config["predict"]
    frame = Roles({}, missing=missing_codes(frame, config["data"]["missing"], strict=False)).plain(frame)
    table = model.predict_bands(frame, settings["level"], max_draws=settings["max_draws"])
    chances = table["probability"].to_numpy().reshape(len(frame), len(model.classes_))
    table["predicted"] = (chances.argmax(axis=1)[:, None] == np.arange(chances.shape[1])).ravel()
    if ids is not None:
        table.insert(0, "id", ids[table.pop("row")])
    return table


def _check_settings(config: Mapping[str, Any]) -> None:
    """Say which of the settings given mean nothing to a classifier."""
    check_choice("predict.format", config["predict"]["format"], FORMATS)
    for key in WEIGHTINGS:
        if config["data"][key]:
            raise InputError(f"A classifier cannot honour data.{key}. Give it one row for each subject.")
    for key, default in _SURVIVAL_DEFAULTS.items():
        group, name = key.split(".")
        if config[group][name] not in (default, [default]):
            notify("setting_unused", f"{key} has no effect on a classifier: every label is a class.")


def _named_roles(data: Mapping[str, Any]) -> list[str]:
    """A column that is merely called "time" is not among them: the screen leaves it out, with a notice."""
    return [role for role in _OTHER_ROLES if data[role] and (role, data[role]) != ("time", "time")]


def _roles(frame: pd.DataFrame, data: Mapping[str, Any]) -> Roles:
    """The classes, and the other columns that are no covariates."""
    [event] = require_columns(frame, [data["event"]], "Set data.event to the column of classes.")
    roles = {"event": [event]}
    for role in _named_roles(data):
        roles[role if role == "id" else f"unused {role}"] = (listed(frame, data, role) or [])[:1]
    chosen, taken = listed(frame, data, "covariates"), [name for names in roles.values() for name in names]
    for name, count in Counter([*taken, *(chosen or [])]).items():
        if count > 1:
            raise InputError(
                f"{frame.attrs['source']}: column {quote(name)} is named twice among data.event, "
                "data.covariates and the other columns of data. A column can have only one role."
            )
    if data["landmark"] is not None:
        raise InputError("A classifier has no times. Leave data.landmark out.")
    return Roles(
        roles, chosen, categorical(frame, data, taken), missing=missing_codes(frame, data["missing"])
    )


def _split(frame: pd.DataFrame, data: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.Series]:
    """The covariates and the classes of a table as it was read."""
    roles = _roles(frame, data)
    frame = roles.plain(frame)
    X = frame.drop(columns=roles.needed)
    leave_out(unfit := objections(X, roles.categorical, in_file=True) if roles.covariates is None else {})
    X = X.drop(columns=list(unfit)) if roles.covariates is None else X[roles.covariates]
    X.attrs = frame.attrs
    return X, frame[roles.columns["event"]]


def _finish(model: Classifier, X: pd.DataFrame, labels: pd.Series, n_rows: int, job: Job) -> Result:
    """Write the model, its parameters and the report. `X` and `labels` may be a sample of the `n_rows`."""
    config, source = job.config, X.attrs["source"]
    parameters = write_model(job, model)
    level = config["predict"]["level"]
    write_report(job, lambda: registered(classifier_page, model, X, labels, source, job.notices, level))
    sizes = model.class_sizes()
    summary = {
        "headline": f"Fitted {model.title} to {source}: {sum(sizes.values()):,} rows, {len(sizes)} classes.",
        "model": config["model"]["name"],
        "title": model.title,
        "inference": config["inference"]["name"],
        "source": source,
        "rows": n_rows,
        "rows_used": sum(sizes.values()),
        "classes": sizes,
        "covariates": model.terms_.columns,
        "diagnostics": model.diagnostics_,
    }
    return Result(model=model, parameters=parameters, summary=summary)


def _read_data(data: Mapping[str, Any]) -> pd.DataFrame:
    """A file, or the covariates and events of a bundled or simulated set."""
    if data["path"] is not None and data["rows"] is None:
        return read_table(data["path"], data["encoding"])
    table = load_table(data)
    notify("survival_data", f"{table.source} is a survival cohort. Its times are ignored, and 0 is a class.")
    columns = {**table.y, "fold": table.fold}
    frame = table.X.assign(**{data[role]: columns[role] for role in ("event", *_named_roles(data))})
    frame.attrs = {"source": table.source}
    return frame


def _ids(config: Mapping[str, Any], frame: pd.DataFrame) -> np.ndarray | None:
    name = find_column(frame, config["data"]["id"]) if config["data"]["id"] else None
    if name is None:
        return None
    refuse_rows(frame, name, frame[name].isna().to_numpy(), "is empty", "Every row needs its id.")
    return frame[name].to_numpy()


def _write_predictions(job: Job, model: Classifier, frame: pd.DataFrame) -> pd.DataFrame:
    with job.timed("predict"):
        table = prediction_table(job.config, model, frame)
        write_table(job.folder.staged(f"predictions.{job.config['predict']['format']}"), table)
    return table
