"""``task=predict``: risks for new rows from a saved model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskrace.curves import check_times
from riskrace.data.columns import find_column, quote, require_columns
from riskrace.data.files.reading import read_table
from riskrace.data.outcomes.roles import Roles, missing_codes, with_dates
from riskrace.data.outcomes.validation import number_subjects
from riskrace.data.table import Table, load_table
from riskrace.errors import InputError, check_choice
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.storage import load
from riskrace.notices import notify
from riskrace.prediction.paths import Periods, check_landmark
from riskrace.quantities.frames import row_labels
from riskrace.report.fit.forecast import forecast_sentences
from riskrace.report.wording import Words
from riskrace.runtime.tables import FORMATS, write_table
from riskrace.tasks import classify, forecast
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import predicted

FILES = ("predictions.csv", "predictions.parquet", *forecast.FILES)


class Rows(NamedTuple):
    """The covariates to predict for, and those of the columns entry, id and time that their table has."""

    X: pd.DataFrame
    outcomes: pd.DataFrame

    @classmethod
    def of_table(cls, table: Table) -> "Rows":
        """The rows of a cohort."""
        return cls(table.X, table.y)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, data: Mapping[str, Any], columns: Sequence[str]) -> "Rows":
        """The covariates `columns` of a table as it was read, and the roles that `data` names."""
        names = require_columns(frame, columns, "The model needs every covariate that it was fitted with.")
        found = {
            role: data.get(role) and find_column(frame, data[role])
            for role in ("entry", "id", "time", "origin")
        }
        if not found["entry"]:  # the other times matter only to periods
            found |= {"time": None, "origin": None}
        layout = Roles(
            {role: [name] for role, name in found.items() if name},
            names,
            missing=missing_codes(frame, data.get("missing"), strict=False),
        )
        frame, roles = with_dates(frame, layout).plain(frame), layout.columns
        X, outcomes = frame[names].set_axis(list(columns), axis=1), frame[list(roles.values())]
        X.attrs = {**frame.attrs, "names": dict(zip(columns, names, strict=True))}
        outcomes = outcomes.set_axis(list(roles), axis=1)
        outcomes.attrs = {**frame.attrs, "names": roles}
        return cls(X, outcomes)

    @property
    def periods(self) -> pd.DataFrame | None:
        """The ``periods`` of a prediction. Without entries, an id only labels its row."""
        return self.outcomes if "entry" in self.outcomes else None

    def check(self, landmark: Any) -> Periods:
        """Refuse what no model could predict."""
        if landmark == "entry" and self.periods is None:
            raise InputError("predict.landmark=entry needs a column of entry times. Name it in data.entry.")
        if self.periods is None and "id" in self.outcomes:
            number_subjects(self.outcomes)
        return Periods.read(self.periods, len(self.X))


def run(job: Job) -> Result:
    """Load a model and write its predictions."""
    config = job.config
    check_horizons(config)
    with job.timed("read"):
        model = load_model(config)
    if not isinstance(model, SurvivalEstimator):
        return classify.predict(job, model)
    if config["predict"]["ahead"] is not None:
        fleet = forecast.read_fleet(
            config, list(model.terms_.columns), model.causes_, model.predictor_.censored
        )
        predictions, table = forecast.write_forecast(job, model, fleet)
        result = predicted(job, model, len(fleet[0]), predictions)
        sentences = forecast_sentences(table, Words(unit=model.predictor_.unit))
        result.summary["headline"] = " ".join([result.summary["headline"], *sentences])
        result.tables["forecast"] = table
        return result
    with job.timed("read"):
        rows = _rows_of(config, model.terms_.columns)
    predictions = write_predictions(job, model, rows)
    return predicted(job, model, len(rows.X), predictions)


def load_model(config: dict[str, Any]) -> Any:
    """The saved model, set to the run's device and precision."""
    if config["load"] is None:
        raise InputError("task=predict needs a saved model, such as load=out/model.zip.")
    model = load(config["load"])
    config["precision"] = config["precision"] or model.precision
    if isinstance(model, SurvivalEstimator):
        model.accept = config["data"]["accept"]
    return model.set_params(device=config["device"], precision=config["precision"])


def check_horizons(config: Mapping[str, Any]) -> None:
    """Refuse wrong times, a wrong landmark or a wrong format before any work is done."""
    settings = config["predict"]
    if settings["landmark"] is not None and config["data"]["group"] and config["data"]["landmark"] is None:
        notify(
            "landmark_moves_predictions",
            "predict.landmark moves only the predictions: the groups, tests and effects still count from the "
            "start. For a landmark analysis, set data.landmark.",
            level="warning",
        )
    if settings["ahead"] is not None:
        check_times(settings["ahead"], "predict.ahead")
        if settings["landmark"] is not None:
            raise InputError("predict.ahead counts from each subject's own time. Leave predict.landmark out.")
    check_choice("predict.format", settings["format"], FORMATS)
    landmark = check_landmark(settings["landmark"], "predict.landmark")
    if isinstance(settings["landmark"], list):
        raise InputError(
            "predict.landmark must be one time. For several, use --multirun predict.landmark=1,2."
        )
    if settings["times"] is not None:
        times = check_times(settings["times"], "predict.times")
        if isinstance(landmark, np.ndarray) and 0 < landmark[0] >= times.max():
            raise InputError(
                f"No time in predict.times is after predict.landmark={landmark[0]:g}. Times count from "
                f"time 0: for the {times.max():g} after the landmark, ask for {landmark[0] + times.max():g}."
            )


def read_rows(path: str, data: Mapping[str, Any], columns: Sequence[str]) -> Rows:
    """Read the rows to predict, whose covariates are `columns`."""
    frame = read_table(path, data.get("encoding"))
    return Rows.of_frame(frame, recognise_columns(frame, data, columns), columns)


def recognise_columns(frame: pd.DataFrame, data: Mapping[str, Any], columns: Sequence[str]) -> dict[str, Any]:
    """The settings `data`, with an entry and a repeating id filled in if their names give them away."""
    data = dict(data)
    usual = {"entry": ("entry", "start", "tstart", "_t0"), "id": ("id",)}
    covariates = {find_column(frame, column) for column in columns}
    found = {
        role: next(
            filter(None, (find_column(frame, name) for name in ([data[role]] if data[role] else names))), None
        )
        for role, names in usual.items()
        if data[role] is not False
    }
    entry, subject = (None if found.get(role) in covariates else found.get(role) for role in usual)
    repeats = entry and subject and not frame[subject].is_unique
    for role, name in (("entry", entry), ("id", subject)):
        if data[role] is None and name and (repeats or name == find_column(frame, "entry")):
            data[role] = name
            notify(
                "column_recognised",
                f"Column {quote(name)} of the rows to predict was read as data.{role}. "
                f"If it is not, set data.{role}=false.",
            )
    return data


def prediction_table(
    config: Mapping[str, Any], model: SurvivalEstimator, frame: pd.DataFrame
) -> pd.DataFrame:
    """The predictions for a table as it was read, which may be one chunk of a file."""
    return _predict(config["predict"], model, Rows.of_frame(frame, config["data"], model.terms_.columns))


def write_predictions(job: Job, model: SurvivalEstimator, rows: Rows) -> pd.DataFrame:
    """Write the file of predictions, and return its table."""
    settings = job.config["predict"]
    with job.timed("predict"):
        table = _predict(settings, model, rows)
        if "row" in table:  # a landmark leaves some out
            table["row"] = rows.X.index.to_numpy()[table["row"]]
        write_table(job.folder.staged(f"predictions.{settings['format']}"), table)
    return table


def _predict(settings: Mapping[str, Any], model: SurvivalEstimator, rows: Rows) -> pd.DataFrame:
    options = {key: settings[key] for key in ("times", "level", "landmark", "max_draws")}
    periods = rows.check(settings["landmark"])
    if periods.ids is not None and len(periods.ids) < len(rows.X):
        notify(
            "covariate_paths",
            "Each id has one predicted curve, which follows its rows in turn and then keeps the last. "
            "It takes the covariates' course as known in advance.",
        )
    if (
        settings["landmark"] is None
        and not model.predictor_.landmark
        and len(rows.X)
        and periods.entry.min() > 0
    ):
        notify(
            "predicted_from_zero",
            "The predicted risks count from time 0, though every subject entered later. For the risk of a "
            "subject who is event-free on entry, or at a time, set predict.landmark to entry or that time.",
        )
    table = model.predict_curves(rows.X, periods=rows.periods, **options)
    if "row" in table and "id" in rows.outcomes:
        del table["row"]
        ids = np.asarray(rows.outcomes["id"])
        table.insert(0, "id", row_labels(len(ids), len(table) // max(len(ids), 1), ids)["id"])
    return table


def _rows_of(config: Mapping[str, Any], columns: Sequence[str]) -> Rows:
    path = config["predict"]["path"] or config["data"]["path"]
    if path is not None:
        return read_rows(path, config["data"], columns)
    if config["data"]["name"] is not None:
        return Rows.of_table(load_table(config["data"]))
    if columns:
        raise InputError(f"task=predict needs predict.path: a file with the columns {', '.join(columns)}.")
    return Rows(pd.DataFrame(index=range(1)), pd.DataFrame())
