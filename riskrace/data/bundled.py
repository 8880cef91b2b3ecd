"""The public cohorts that ship with riskrace. cohorts/CREDITS.md gives their sources and licences."""

from pathlib import Path

import pandas as pd

from riskrace.data.reading import read_table
from riskrace.errors import check_choice

#: Each cohort's outcome columns, by role.
COHORTS = {
    "melanoma": {"time": "time", "event": "event"},
    "mgus2": {"time": "time", "event": "event"},
    "pbcseq": {"time": "stop", "event": "event", "entry": "start", "id": "id"},
}


def read_cohort(name: str) -> pd.DataFrame:
    """A bundled cohort as it stands in its file."""
    check_choice("The data set", name, COHORTS)
    frame = read_table(Path(__file__).parent / "cohorts" / f"{name}.csv")
    frame.attrs["source"] = name
    return frame


def load_dataset(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates ``X`` and outcomes ``y`` of a bundled cohort.

    Parameters
    ----------
    name : {"melanoma", "mgus2", "pbcseq"}
        Each has two competing causes, 1 and 2; 0 means censored. ``pbcseq`` has time-varying covariates,
        so its ``y`` also has the columns ``entry`` and ``id``.
    """
    frame = read_cohort(name)
    frame.attrs = {}
    columns = list(COHORTS[name].values())
    return frame.drop(columns=columns), frame[columns].set_axis(list(COHORTS[name]), axis=1)
