"""``task=fit`` and ``task=predict`` for a table that is read in chunks, or a fit on several processes."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from riskrace.data.cells import as_text
from riskrace.data.checks.new_rows import other_ranges
from riskrace.data.design.terms import Terms
from riskrace.data.files.chunks import find_pieces, first_chunk, rows_for
from riskrace.data.questions import ask
from riskrace.data.table import Table, load_table
from riskrace.errors import InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.classifier import Classifier
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.streamed import StreamedCohort
from riskrace.notices import Notice, collect_notices, notify
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import local_devices
from riskrace.runtime.progress import progress_bar, show_progress
from riskrace.runtime.tables import write_table
from riskrace.streaming import hosts
from riskrace.streaming.prefetch import ahead
from riskrace.streaming.scan import Scan
from riskrace.streaming.totals import noted, notify_totals, noting
from riskrace.tasks import classify, fit, predict
from riskrace.tasks.launch import cluster_of, streams
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import Fitted, affordable_bands, model_to_fit, predicted, try_new_rows

FILES = fit.FILES

#: Unless ``predict.path`` asks for more, a fit to more rows than this predicts only its sample.
MOST_PREDICTED = 1_000_000
_LINES_AT_ONCE, _SEEN_ROWS = 1 << 21, 100


def run(job: Job) -> Result:
    """Fit or load a model, and write its files. Of several processes, this is process 0."""
    config = job.config
    predict.check_horizons(config)
    if config["predict"]["ahead"] is not None:
        raise InputError("predict.ahead needs the whole table in memory. Set data.stream=false.")
    if config["task"] == "predict":
        return _predict(job)
    with job.timed("fit"):
        model, fitted = _fit(config, job.checkpoints)
    config["cluster"].update(coordinator=None, processes=None, process=None)  # no part of the result
    if config["predict"]["path"] is not None:
        _write_file_predictions(job, model, config["predict"]["path"])
    elif isinstance(fitted.rows, pd.DataFrame):
        with affordable_bands(job, model, len(fitted.rows)):
            _write_predictions(job, model, [fitted.rows])
    elif fitted.rows.n_rows <= MOST_PREDICTED:
        with affordable_bands(job, model, fitted.rows.n_rows):
            _write_file_predictions(job, model, config["data"]["path"], fitted.rows.roles)
    else:
        notify(
            "sample_predicted",
            f"Only {len(fitted.rows.sample):,} random rows were predicted. For all {fitted.rows.n_rows:,}, "
            "use task=predict, or give the same path as predict.path.",
        )
        with affordable_bands(job, model, len(fitted.rows.sample)):
            _write_predictions(job, model, [fitted.rows.sample], fitted.rows.roles, sampled=True)
    if isinstance(scan := fitted.rows, Scan) and len(scan.sample) < scan.n_rows:
        notify(
            "report_from_sample",
            f"The model was fitted to all {scan.n_rows:,} rows. The report's counts and figures "
            f"describe a random sample of {len(scan.sample):,}.",
        )
    return fitted.finish(job)


def take_part(config: dict[str, Any]) -> Result:
    """Take part in a fit as a process other than 0, which writes nothing."""
    predict.check_horizons(config)
    with collect_notices(), show_progress(False):
        model, _ = _fit(config)
    headline = f"Took part in fitting {model.title}. Process 0 writes the results."
    return Result(model=model, summary={"headline": headline})


def _fit(config: dict[str, Any], checkpoints: Checkpoints = NO_CHECKPOINTS) -> tuple[Any, Fitted]:
    model = model_to_fit(config)
    with hosts.joined(cluster_of(config)):
        local_devices(config["device"])
        if not isinstance(model, SurvivalEstimator):
            return model, classify.fit_streamed(config, model, checkpoints)
        return model, _fit_streamed(config, model, checkpoints) if streams(config) else _fit_whole(
            config, model, checkpoints
        )


def _fit_streamed(config: dict[str, Any], model: SurvivalEstimator, checkpoints: Checkpoints) -> Fitted:
    cohort = StreamedCohort(config["data"])
    with collect_notices():
        try_new_rows(config, cohort.scan.terms(cohort.table.X, **model.term_options))
    return Fitted(cohort.scan, partial(_finish, model, cohort.table, cohort.fit(model, checkpoints)))


def _fit_whole(config: dict[str, Any], model: SurvivalEstimator, checkpoints: Checkpoints) -> Fitted:
    """Every process holds the whole table, and computes on its share of each batch."""
    table = load_table(config["data"])
    with collect_notices():
        try_new_rows(config, Terms.learn(table.X, **model.term_options))
    fit_table(model, table, checkpoints)
    rows = pd.concat([table.y.rename(columns=table.columns), table.X], axis=1)
    return Fitted(rows, partial(_finish, model, table, fit.count_outcomes(table.outcomes)))


def _finish(model: SurvivalEstimator, table: Table, counts: dict[str, Any], job: Job) -> Result:
    parameters, tables = fit.write_results(job, model, table)
    summary = fit.fit_summary(job.config, model, table.source, counts)
    summary["reading"] = table.reading and table.reading.to_json()
    return Result(model=model, parameters=parameters, tables=tables, summary=summary)


def _predict(job: Job) -> Result:
    config = job.config
    with job.timed("read"):
        model = predict.load_model(config)
    rows = _write_file_predictions(job, model, config["predict"]["path"] or config["data"]["path"])
    return predicted(job, model, rows)


def _write_file_predictions(
    job: Job, model: SurvivalEstimator | Classifier, path: str, roles: Mapping[str, str] | None = None
) -> int:
    """Predict a file or a folder in chunks whose predictions take bounded memory."""
    data, times = {**job.config["data"], **(roles or {})}, job.config["predict"]["times"]
    outcomes = len(model.causes_ if isinstance(model, SurvivalEstimator) else model.classes_)
    lines = outcomes * (len(times) if isinstance(times, list) else 3)
    rows = data["chunk_rows"] or min(
        rows_for(len(model.terms_.features) + len(model.terms_.columns)), max(_LINES_AT_ONCE // lines, 1)
    )
    head = first_chunk(path, data["encoding"])
    if roles is None and isinstance(model, SurvivalEstimator):
        data = predict.recognise_columns(head, data, model.terms_.columns)
    subject = data["id"] or None
    pieces = find_pieces(path, data["encoding"], split=subject is None)
    whole_ids = subject is not None and all(piece.has_integers(subject) for piece in pieces)
    chunks = (chunk for piece in pieces for chunk in piece.chunks(rows, subject=subject))
    return _write_predictions(job, model, chunks, data, ids_as_text=not whole_ids)


def _write_predictions(
    job: Job,
    model: SurvivalEstimator | Classifier,
    chunks: Iterable[pd.DataFrame],
    roles: Mapping[str, str] | None = None,
    *,
    ids_as_text: bool = False,
    sampled: bool = False,
) -> int:
    """Write the predictions of one chunk after another, and return the number of rows."""
    config = {**job.config, "data": {**job.config["data"], **(roles or {})}}
    notices: list[Notice] = []
    done, seen = 0, []

    def tables() -> Iterator[pd.DataFrame]:
        nonlocal done
        with progress_bar(None, "row", "predicting"):
            for chunk in ahead(noted(chunks, notices)):
                with noting(notices):
                    if isinstance(model, SurvivalEstimator):
                        table = predict.prediction_table(config, model, chunk)
                        seen.append(chunk.iloc[:: len(chunk) // _SEEN_ROWS + 1].copy())
                    else:
                        table = classify.prediction_table(config, model, chunk)
                if "row" in table:
                    table["row"] = chunk.index.to_numpy()[table["row"]] if sampled else table["row"] + done
                elif ids_as_text:
                    table["id"] = as_text(table["id"]).to_pandas().array
                done += len(chunk)
                yield table

    with job.timed("predict"):
        write_table(job.folder.staged(f"predictions.{config['predict']['format']}"), tables())
    if seen:  # a chunk of a sorted table may well differ from the training rows
        ask(
            other_ranges(model.terms_, pd.concat(seen)), config["data"]["accept"], seen[0].attrs.get("source")
        )
    notify_totals(notices)
    return done
