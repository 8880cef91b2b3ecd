"""``task=study``: fit models to many simulated cohorts, and score them against the truth."""

from pathlib import Path
from typing import Any

from riskrace.comparison.candidates import compared_models
from riskrace.data.bundled import default_rows
from riskrace.data.simulated import Scenario
from riskrace.data.table import load_new_rows, load_table
from riskrace.errors import InputError, check_choice
from riskrace.estimator.registry import model_from_config, record_settings
from riskrace.estimator.storage import load
from riskrace.report.study import render_study
from riskrace.runtime.tables import write_csv
from riskrace.study import FittedScenario, run_paired_study, run_study
from riskrace.study.paired import failed_cohorts
from riskrace.tasks.result import Job, Result
from riskrace.tasks.shared import write_report

_TABLES = ("scores", "pointwise", "replicates", "estimates")
FILES = (*(f"{name}.csv" for name in (*_TABLES, "subjects", "differences")), "report.html")
#: The settings that describe a file's outcomes and columns, and so mean nothing in a study.
_FILE_KEYS = (
    *("entry", "upper", "id", "fold", "covariates", "categorical", "causes"),
    *("origin", "count", "weight", "cluster", "group"),
)


def run(job: Job) -> Result:
    """Run the study, and write its tables and the report."""
    config = job.config
    data, predict, settings = config["data"], config["predict"], dict(config["study"])
    if data["scenario"] is None and config["load"] is None:
        raise InputError(
            "A study needs a simulated set, whose truth is known. Add one, such as data=wdr1, "
            "or take a saved model for the truth, with load=model.zip."
        )
    unused = {"predict.landmark": predict["landmark"], "data.path": None if config["load"] else data["path"]}
    for key, value in (unused | {f"data.{key}": data[key] for key in _FILE_KEYS}).items():
        if value is not None:
            raise InputError(f"{key} does not apply to task=study. Leave it out.")
    for key in settings.keys() - {"models", "replicates", "subjects", "kinds", "memory", "batch"}:
        raise InputError(f"There is no setting 'study.{key}'.")
    several = settings.pop("models") is not None
    models = compared_models(config, "study") if several else {"": model_from_config(config)}
    scenario, source, settings = _truth(config, settings)
    data["rows"] = default_rows(None) if data["rows"] is None else data["rows"]
    settings |= {"rows": data["rows"], "data_seed": 0 if data["seed"] is None else data["seed"]}
    settings |= {key: predict[key] for key in ("times", "level", "max_draws")}
    with job.timed("study"):
        if several:
            paired = run_paired_study(models, scenario, checkpoints=job.checkpoints, **settings)
            studies, differences, title = paired.studies, paired.differences, ", ".join(models)
            tables = {name: paired.table(name) for name in _TABLES} | {"differences": differences}
        else:
            studies, differences, title = (
                {"": run_study(models[""], scenario, checkpoints=job.checkpoints, **settings)},
                None,
                models[""].title,
            )
            tables = {name: getattr(studies[""], name) for name in _TABLES}
            record_settings(models[""], config)
    first, failed = next(iter(studies.values())), failed_cohorts(studies.values())
    tables["subjects"] = first.subjects.reset_index(names="row")
    for name, table in tables.items():
        write_csv(job.folder.staged(f"{name}.csv"), table)
    write_report(job, lambda: render_study(studies, differences, title, source, job.notices))
    summary = {
        "headline": f"Fitted {title} to {settings['replicates']:,} cohorts of {data['rows']:,} "
        f"subjects from {source}; {failed:,} failed.",
        "title": title,
        "source": source,
    }
    if several:
        summary["models"] = {name: study.summary for name, study in studies.items()}  # type: ignore[assignment]
    else:
        summary |= {
            "model": config["model"]["name"],
            "inference": config["inference"]["name"],
            **first.summary,
        }
    return Result(tables=tables, summary=summary)


def _truth(config: dict[str, Any], settings: dict[str, Any]) -> tuple[Scenario, str, dict[str, Any]]:
    """The scenario, its name, and the study's settings with the subjects that the user gave."""
    data, path = config["data"], config["predict"]["path"]
    if config["load"] is None:
        scenario, source = Scenario.from_config(data["scenario"]), data["name"] or "the scenario"
        subjects = path and load_new_rows(path, {"encoding": data["encoding"]}, scenario.columns)[0]
    else:
        model, design = load(config["load"]), data["scenario"] or {}
        for key in design:
            check_choice("With load, a key of data.scenario", key, ("follow_up", "times"))
        columns = model.terms_.columns
        if data["path"] is not None:
            pool = load_new_rows(data["path"], {"encoding": data["encoding"]}, columns)[0]
        elif data["name"] is not None:
            pool = load_table(data | {"rows": None, "seed": None, "scenario": None, "covariates": columns}).X
        elif columns:
            raise InputError("A saved model needs covariates to draw subjects from. Give data.path.")
        fitted = FittedScenario(model, pool if columns else None, **design)
        scenario, source = fitted, f"{model.title} in {Path(config['load']).name}"
        subjects = path and fitted.features_of(
            load_new_rows(path, {"encoding": data["encoding"]}, columns)[0]
        )
    return scenario, source, settings if path is None else settings | {"subjects": subjects}
