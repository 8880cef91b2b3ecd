"""``task=predict``: risks for new rows from a saved model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskrace.curves import check_times
from riskrace.data.table import load_new_rows, load_table
from riskrace.errors import InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.storage import load
from riskrace.tables import write_csv
from riskrace.tasks.result import Job, Result

FILES = ("predictions.csv",)


class Rows(NamedTuple):
    """The covariates to predict for, and their subjects if ``data.id`` names them."""

    X: pd.DataFrame
    ids: pd.Series | None


def run(job: Job) -> Result:
    """Load a model and write its predictions."""
    config = job.config
    if config["load"] is None:
        raise InputError("task=predict needs a saved model, such as load=out/model.zip.")
    check_horizons(config)
    with job.timed("read"):
        model = load(config["load"])
        config["precision"] = config["precision"] or model.precision
        model.set_params(device=config["device"], precision=config["precision"])
        rows = _rows_of(config, model.encoder_.columns)
    predictions = write_predictions(job, model, rows)
    del config["model"], config["inference"]  # the saved model has its own
    summary = {
        "headline": f"Predicted {len(rows.X):,} rows with {model.title}.",
        "title": model.title,
        "rows": len(rows.X),
        "rows_used": len(rows.X),
        "diagnostics": model.diagnostics_,
    }
    return Result(model=model, predictions=predictions, summary=summary)


def check_horizons(config: Mapping[str, Any]) -> None:
    """Refuse a wrong ``predict.times`` before any work is done."""
    if config["predict"]["times"] is not None:
        check_times(config["predict"]["times"], "predict.times")


def write_predictions(job: Job, model: SurvivalEstimator, rows: Rows) -> pd.DataFrame:
    """Write ``predictions.csv``, and return its table."""
    settings = job.config["predict"]
    with job.timed("predict"):
        table = model.predict_curves(
            rows.X, settings["times"], "cif", settings["level"], max_draws=settings["max_draws"]
        )
        if rows.ids is not None:
            table.insert(0, "id", np.asarray(rows.ids)[table.pop("row")])
        write_csv(job.folder.staged("predictions.csv"), table)
    return table


def _rows_of(config: Mapping[str, Any], columns: Sequence[str]) -> Rows:
    path = config["predict"]["path"] or config["data"]["path"]
    if path is not None:
        return Rows(*load_new_rows(path, config["data"], columns))
    if config["data"]["name"] is not None:
        table = load_table(config["data"])
        return Rows(table.X, table.y.get("id"))
    if columns:
        raise InputError(f"task=predict needs predict.path: a file with the columns {', '.join(columns)}.")
    return Rows(pd.DataFrame(index=range(1)), None)
