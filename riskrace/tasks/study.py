"""``task=study``: fit one model to many simulated cohorts, and score it against the truth."""

from riskrace.data.bundled import default_rows
from riskrace.data.simulated import Scenario
from riskrace.data.table import load_new_rows
from riskrace.errors import InputError
from riskrace.estimator.registry import model_from_config, record_settings
from riskrace.report.study import render_study
from riskrace.runtime.tables import write_csv
from riskrace.study import run_study
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import write_report

_TABLES = ("scores", "pointwise", "replicates", "estimates", "subjects")
FILES = (*(f"{name}.csv" for name in _TABLES), "report.html")
#: The settings that describe a file, and so mean nothing in a study.
_FILE_KEYS = ("path", "entry", "upper", "id", "fold", "covariates", "categorical", "causes")


def run(job: Job) -> Result:
    """Run the study, and write its tables and the report."""
    config = job.config
    data, predict = config["data"], config["predict"]
    if data["scenario"] is None:
        raise InputError("A study needs a simulated set, whose truth is known. Add one, such as data=wdr1.")
    unused = {"load": config["load"], "predict.landmark": predict["landmark"]}
    for key, value in (unused | {f"data.{key}": data[key] for key in _FILE_KEYS}).items():
        if value is not None:
            raise InputError(f"{key} does not apply to task=study. Leave it out.")
    scenario, model, settings = (
        Scenario.from_config(data["scenario"]),
        model_from_config(config),
        config["study"],
    )
    if predict["path"] is not None:
        settings = settings | {"subjects": load_new_rows(predict["path"], {}, scenario.columns)[0]}
    data["rows"] = default_rows(None) if data["rows"] is None else data["rows"]
    for key in settings.keys() - {"replicates", "subjects", "kinds", "memory", "batch"}:
        raise InputError(f"There is no setting 'study.{key}'.")
    with job.timed("study"):
        study = run_study(
            model,
            scenario,
            rows=data["rows"],
            data_seed=0 if data["seed"] is None else data["seed"],
            times=predict["times"],
            level=predict["level"],
            max_draws=predict["max_draws"],
            **settings,
        )
    record_settings(model, config)
    tables = {name: getattr(study, name) for name in _TABLES}
    tables["subjects"] = study.subjects.reset_index(names="row")
    for name, table in tables.items():
        write_csv(job.folder.staged(f"{name}.csv"), table)
    source = data["name"] or "the scenario"
    write_report(job, lambda: render_study(study, model.title, source, job.notices))
    summary = {
        "headline": f"Fitted {model.title} to {settings['replicates']:,} cohorts of {data['rows']:,} "
        f"subjects from {source}; {study.summary['failed']:,} failed.",
        "model": config["model"]["name"],
        "title": model.title,
        "inference": config["inference"]["name"],
        "source": source,
        **study.summary,
    }
    return Result(tables=tables, summary=summary)
