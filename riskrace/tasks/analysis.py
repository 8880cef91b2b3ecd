"""The tables of ``task=fit`` that go into a paper: effects, groups and tests."""

import numpy as np
import pandas as pd

from riskrace.analysis.fitted import Analysis
from riskrace.analysis.groups import read_groups
from riskrace.baselines.proportional import ProportionalHazards
from riskrace.curves import check_times
from riskrace.data.table import Table
from riskrace.estimator import SurvivalEstimator
from riskrace.runtime.tables import write_csv
from riskrace.tasks.result import Job
from riskrace.tasks.shared import saved_times

FILES = (
    "effects.csv",
    "groups.csv",
    "tests.csv",
    "characteristics.csv",
    "importance.csv",
    "hazard_ratios.csv",
    "random_effects.csv",
    "baseline.csv",
    "treatment.csv",
    "balance.csv",
)


def groups_of(table: Table) -> pd.Series | None:
    """The groups of ``data.group``. Call it before the fit too, since it refuses a column that makes none."""
    return None if table.groups is None else read_groups(table.groups, table.outcomes)


def write_analysis(
    job: Job, model: SurvivalEstimator, table: Table
) -> tuple[Analysis, dict[str, pd.DataFrame]]:
    """Write those of `FILES` that apply. Returns what the report needs of them, and the tables by name."""
    settings = job.config["predict"]
    times = model.default_times_ if settings["times"] is None else np.unique(check_times(settings["times"]))
    analysis = Analysis(
        model,
        table.X,
        table.outcomes,
        times,
        settings["level"],
        groups_of(table),
        settings["max_draws"],
        table.treatment,
    )
    with job.timed("effects"):
        tables = {"effects": analysis.effects} if job.config["report"] else {}
        if analysis.groups is not None:
            tables |= {"groups": analysis.curves, "characteristics": analysis.characteristics}
        optional = [
            "treatment",
            "balance",
            "tests",
            "random_effects",
            *["importance", "hazard_ratios"] * job.config["report"],
        ]
        tables |= {name: frame for name in optional if len(frame := getattr(analysis, name))}
        if isinstance(model, ProportionalHazards):
            tables["baseline"] = model.baseline(saved_times(job.config))
        for name, frame in tables.items():
            write_csv(job.folder.staged(f"{name}.csv"), frame)
    return analysis, tables
