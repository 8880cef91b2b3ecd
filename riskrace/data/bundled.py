"""The public cohorts that ship with riskrace. cohorts/CREDITS.md gives their sources and licences."""

from pathlib import Path

import pandas as pd

from riskrace.data.files.reading import read_table
from riskrace.errors import InputError, check_choice
from riskrace.runtime.packaged import group_options

#: Each cohort's outcome columns, by role.
COHORTS = {
    "melanoma": {"time": "time", "event": "event"},
    "mgus2": {"time": "time", "event": "event"},
    "pbcseq": {"time": "stop", "event": "event", "entry": "start", "id": "id"},
}
#: What its causes and times are called.
NAMES = {
    "melanoma": {"labels": {1: "death from melanoma", 2: "other death"}, "unit": "years"},
    "mgus2": {"labels": {1: "plasma-cell malignancy", 2: "death"}, "unit": "months"},
    "pbcseq": {"labels": {1: "liver transplant", 2: "death"}, "unit": "days"},
}


def read_cohort(name: str) -> pd.DataFrame:
    """A bundled cohort as it stands in its file."""
    check_choice("The data set", name, COHORTS)
    frame = read_table(Path(__file__).parent / "cohorts" / f"{name}.csv")
    frame.attrs["source"] = name
    return frame


def default_rows(name: str | None) -> int:
    """The size of a simulated set: that of its bundled config, or 1,000."""
    return group_options("data").get(name or "", {}).get("rows", 1000)


def load_dataset(name: str, *, rows: int | None = None, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates ``X`` and outcomes ``y`` of a bundled or simulated cohort.

    Parameters
    ----------
    name : str
        ``melanoma``, ``mgus2``, ``pbcseq``, or a scenario such as ``wdr1``. Causes are numbered from 1, and 0
        means censored. ``pbcseq`` has time-varying covariates, so its ``y`` also has ``entry`` and ``id``.
    rows, seed : int, optional
        The number of subjects of a simulated cohort, by default that of its config, and their seed.
    """
    check_choice("The data set", name, group_options("data"))
    if name not in COHORTS:
        from riskrace.data.simulated import load_scenario

        return load_scenario(name).simulate(default_rows(name) if rows is None else rows, seed)
    if rows is not None:
        raise InputError(f"{name} is a real cohort. Only a simulated one takes rows.")
    frame = read_cohort(name)
    frame.attrs = {}
    columns = list(COHORTS[name].values())
    return frame.drop(columns=columns), frame[columns].set_axis(list(COHORTS[name]), axis=1)
