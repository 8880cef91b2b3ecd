"""``task=fit``: fit one model to a cohort, and write all that follows from it."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from riskrace.analysis.treatment import check_treatment
from riskrace.cohort import UNKNOWN_CAUSE
from riskrace.data.checks.new_rows import other_ranges
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import Outcomes
from riskrace.data.questions import ask
from riskrace.data.table import Table, load_table
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import fit_table
from riskrace.notices import collect_notices
from riskrace.report import render_report
from riskrace.report.fit.forecast import forecast_sentences
from riskrace.report.fit.treatment import treatment_sentences
from riskrace.report.wording import Words
from riskrace.runtime.devices import local_devices
from riskrace.runtime.tables import write_csv
from riskrace.tasks import analysis, classify, forecast
from riskrace.tasks.predict import Rows, check_horizons, read_rows, write_predictions
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import affordable_bands, model_to_fit, write_model, write_report

FILES = (
    "model.zip",
    "parameters.csv",
    "predictions.csv",
    "predictions.parquet",
    "imputed.csv",
    "history.csv",
    "report.html",
    *analysis.FILES,
    *forecast.FILES,
)


@runtime_checkable
class _Imputing(Protocol):
    def impute_outcomes(self, X: Any, y: Any, level: float) -> pd.DataFrame: ...


def run(job: Job) -> Result:
    """Check all input, fit, and write the model, its tables and the report."""
    config = job.config
    check_horizons(config)
    model = model_to_fit(config)
    local_devices(config["device"])
    if not isinstance(model, SurvivalEstimator):
        return classify.fit(job, model)
    with job.timed("read"):
        table = load_table(config["data"])
        rows, fleet = Rows.of_table(table), (table.X, table.y, table.outcomes)
        if config["predict"]["ahead"] is None:
            rows = _rows_to_predict(config, table, model)
        elif config["predict"]["path"] is not None:
            fleet = forecast.read_fleet(config, list(table.X), table.outcomes.causes, table.outcomes.censored)
        if table.treatment:
            with collect_notices():
                terms = Terms.learn(table.X, formula=model.formula, pool=True)
            check_treatment(table.X[table.treatment], table.outcomes, terms)
        analysis.groups_of(table)
    with job.timed("fit"):
        fit_table(model, table, job.checkpoints)
    tables = _write_imputed(job, model, table)
    if config["predict"]["ahead"] is not None:
        predictions, tables["forecast"] = forecast.write_forecast(job, model, fleet)
    else:
        with affordable_bands(job, model, len(rows.X)):
            predictions = write_predictions(job, model, rows)
    parameters, found = write_results(job, model, table, tables.get("forecast"))
    tables |= found
    summary = fit_summary(config, model, table.source, count_outcomes(table.outcomes))
    words = Words(table.labels, table.unit, table.names)
    found_too = [
        *treatment_sentences(tables.get("treatment"), table.treatment, words),
        *forecast_sentences(tables.get("forecast"), words),
    ]
    summary["headline"] = " ".join([summary["headline"], *found_too])
    summary["reading"] = table.reading and table.reading.to_json()
    return Result(model=model, predictions=predictions, parameters=parameters, tables=tables, summary=summary)


def write_results(
    job: Job, model: SurvivalEstimator, table: Table, forecast: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """`write_model`, and the analysis and report of the rows of `table`. Returns the tables written."""
    parameters = write_model(job, model)
    found, tables = analysis.write_analysis(job, model, table)
    options: dict[str, Any] = {
        "level": found.level,
        "analysis": found,
        "table": table,
        "forecast": forecast,
        "notices": job.notices,
    }
    write_report(job, lambda: render_report(model, table.X, table.outcomes, source=table.source, **options))
    return parameters, tables


def fit_summary(
    config: dict[str, Any], model: SurvivalEstimator, source: str, counts: dict[str, Any]
) -> dict[str, Any]:
    """The fit's part of ``summary.json``. `counts` is from `count_outcomes`."""
    return {
        "headline": f"Fitted {model.title} to {source}: {counts['rows_used']:,} rows, "
        f"{sum(counts['events'].values()) + counts['events_of_unknown_cause']:,} events, "
        f"{len(model.causes_)} cause{'s' * (len(model.causes_) != 1)}.",
        "model": config["model"]["name"],
        "title": model.title,
        "inference": config["inference"]["name"],
        "source": source,
        **counts,
        "covariates": model.terms_.columns,
        "diagnostics": model.diagnostics_,
    }


def count_outcomes(outcomes: Outcomes) -> dict[str, Any]:
    """The size of a cohort, as ``summary.json`` gives it. A counted row stands for so many subjects."""
    causes = outcomes.cause[outcomes.used]
    counts = np.ones(len(causes), int) if outcomes.count is None else outcomes.count[outcomes.used]
    return {
        "rows": len(outcomes),
        "rows_used": len(causes),
        "subjects": int(counts[np.unique(outcomes.subject[outcomes.used], return_index=True)[1]].sum()),
        "events": {label: int(counts[causes == code].sum()) for code, label in enumerate(outcomes.causes, 1)},
        "events_of_unknown_cause": int(counts[causes == UNKNOWN_CAUSE].sum()),
    }


def _rows_to_predict(config: dict[str, Any], table: Table, model: SurvivalEstimator) -> Rows:
    """Read and try the rows now, so that a fault in them does not surface after a long fit."""
    path = config["predict"]["path"]
    if path is None:
        rows = Rows.of_table(table)
    else:
        with collect_notices():
            terms = Terms.learn(table.X, **model.term_options)
        rows = read_rows(path, config["data"] | table.columns, terms.columns)
        with collect_notices():
            terms.design(rows.X)
        ask(other_ranges(terms, rows.X), config["data"]["accept"], rows.X.attrs["source"])
    rows.check(config["predict"]["landmark"])
    return rows


def _write_imputed(job: Job, model: SurvivalEstimator, table: Table) -> dict[str, pd.DataFrame]:
    """Write ``imputed.csv`` if some causes or times are unknown, and the model can give their posterior."""
    unknown = table.outcomes.kinds & {"interval", "unknown_cause", "unknown_time"}
    if not (unknown and isinstance(model, _Imputing)):
        return {}
    with job.timed("impute"):
        imputed = model.impute_outcomes(table.X, table.y, job.config["predict"]["level"])
        write_csv(job.folder.staged("imputed.csv"), imputed)
    return {"imputed": imputed}
