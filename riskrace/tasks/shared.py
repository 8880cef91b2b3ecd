"""The steps that several tasks take."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskrace.data.columns import counted
from riskrace.data.design.terms import Terms
from riskrace.data.files.chunks import find_pieces, first_chunk, rows_for
from riskrace.errors import InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import Estimator
from riskrace.estimator.registry import model_from_config, record_settings
from riskrace.estimator.storage import load, save_model
from riskrace.notices import collect_notices, notify
from riskrace.runtime.files import atomic_write
from riskrace.runtime.tables import write_csv
from riskrace.streaming import hosts
from riskrace.streaming.scan import Scan
from riskrace.tasks.result import Job, Result

_MOST_BANDED_ROWS = 20_000


def write_model(job: Job, model: Estimator) -> pd.DataFrame:
    """Write ``model.zip``, ``parameters.csv`` and any ``history.csv``, and return the parameters."""
    record_settings(model, job.config)
    file = job.folder.staged("model.zip")
    if isinstance(model, SurvivalEstimator):
        model.save(file, times=saved_times(job.config))
    else:
        save_model(model, file)
    parameters = model.summary(job.config["predict"]["level"])
    write_csv(job.folder.staged("parameters.csv"), parameters)
    if "history_" in vars(model):
        write_csv(job.folder.staged("history.csv"), model.history_)
    return parameters


def saved_times(config: Mapping[str, Any]) -> np.ndarray | None:
    """The horizons at which a saved baseline stays exact."""
    given = [one for one in map(config["predict"].get, ("times", "landmark")) if one not in (None, "entry")]
    return np.hstack(given) if given else None


def write_report(job: Job, render: Callable[[], str]) -> None:
    """Write ``report.html``. A picture that cannot be drawn must not cost the user a finished run."""
    if not job.config["report"]:
        return
    with job.timed("report"):
        try:
            page = render()
        except Exception as error:
            notify("no_report", f"The report could not be drawn ({error!r}). The other files are complete.")
            return
        with atomic_write(job.folder.staged("report.html")) as file:
            file.write(page.encode())


class Fitted(NamedTuple):
    """A finished fit, on process 0.

    `finish` writes all but the predictions. `rows` is the scan of the training table, or else that table.
    """

    rows: Scan | pd.DataFrame
    finish: Callable[[Job], Result]


def try_new_rows(config: Mapping[str, Any], terms: Terms) -> None:
    """Encode the rows to predict now, so that a fault in them does not surface after a long fit."""

    def encode() -> None:
        if config["predict"]["path"] is not None and hosts.rank() == 0:
            rows = config["data"]["chunk_rows"] or rows_for(len(terms.features))
            first_chunk(config["predict"]["path"], config["data"]["encoding"])
            for piece in find_pieces(config["predict"]["path"], config["data"]["encoding"]):
                for chunk in piece.chunks(rows):
                    terms.design(chunk)

    with collect_notices():
        hosts.each(encode)


def model_to_fit(config: dict[str, Any]) -> Any:
    """The estimator of a run that fits one."""
    model = model_from_config(config)
    if config["load"] is None:
        return model
    if config["inference"]["name"] != "map" or "warm_start" not in vars(model):
        raise InputError(
            "Only inference=map and model=deep_wdr can start from a saved model. To predict with it, add "
            "task=predict. Otherwise leave load out."
        )
    if type(saved := load(config["load"])) is not type(model):
        raise InputError(
            f"{config['load']} holds {saved.title}, from which model={config['model']['name']} cannot start."
        )
    model.warm_start, model.predictor_ = True, saved.predictor_
    return model


def predicted(
    job: Job, model: Estimator, rows: int, predictions: pd.DataFrame | None = None, verb: str = "Predicted"
) -> Result:
    """The result of ``task=predict``."""
    del job.config["model"], job.config["inference"]  # the saved model has its own
    summary = {
        "headline": f"{verb} {counted(rows, 'row')} with {model.title}.",
        "title": model.title,
        "rows": rows,
        "rows_used": rows,
        "diagnostics": model.diagnostics_,
    }
    return Result(model=model, predictions=predictions, summary=summary)


@contextmanager
def affordable_bands(job: Job, model: Estimator, n_rows: int) -> Iterator[None]:
    """In this block a MAP fit predicts many training rows without bands, unless they were asked for."""
    predict, before = job.config["predict"], job.config["predict"]["max_draws"]
    unasked = predict["path"] is None and before is None and not vars(model).get("laplace")
    if (
        unasked
        and job.config["inference"]["name"] == "map"
        and model.fit_.draws
        and n_rows > _MOST_BANDED_ROWS
        and isinstance(model, SurvivalEstimator)
    ):
        predict["max_draws"] = 0
        notify(
            "no_bands",
            "The training rows are many, so they were predicted without bands. For bands, set "
            "predict.max_draws=200 or give predict.path.",
        )
    try:
        yield
    finally:
        predict["max_draws"] = before
