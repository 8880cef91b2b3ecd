"""From the `data` section of a config to covariates and validated outcomes."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.account import Census, Reading
from riskrace.data.bundled import COHORTS, NAMES, default_rows, read_cohort
from riskrace.data.cells import as_text
from riskrace.data.checks.layout import Layout
from riskrace.data.checks.review import review
from riskrace.data.checks.screening import leave_out, objections
from riskrace.data.columns import find_column, listing, quote, refuse_rows, require_columns
from riskrace.data.files.reading import read_table
from riskrace.data.labels import positions
from riskrace.data.outcomes.roles import Roles, find_roles
from riskrace.data.outcomes.validation import Outcomes, validate_outcomes
from riskrace.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """A cohort, ready to fit. The columns of `y` are named for their roles, and `source` names the file.

    `group` is the name of the column to describe the cohort by, and `groups` its cells. `labels` gives names
    to some of the causes, by their labels, and `unit` is that of the times. `reading` says how it was read.
    """

    X: pd.DataFrame
    y: pd.DataFrame
    outcomes: Outcomes
    fold: np.ndarray | None
    source: str
    group: str | None = None
    groups: pd.Series | None = None
    labels: dict[Any, str] = field(default_factory=dict)
    unit: str | None = None
    reading: Reading | None = None
    #: What the file calls each column of `y`.
    columns: dict[str, str] = field(default_factory=dict)
    #: All that came as covariates, if some were left out and an array may come again.
    inputs: tuple[str, ...] = ()
    #: The time until which all its subjects were event-free, if they were chosen so.
    landmark: float | None = None
    treatment: str | None = None
    #: What the report calls some columns.
    names: dict[str, str] = field(default_factory=dict)


def load_table(data: Mapping[str, Any]) -> Table:
    """Read ``data["path"]``, or else the simulated or bundled set, and give each column its role."""
    settings = {key: value for key, value in data.items() if value is not None}
    if "rows" in settings and "scenario" not in settings:
        raise InputError("data.rows is the size of a simulated set, such as data=wdr1. Leave it out.")
    if "seed" in settings and "scenario" not in settings:
        raise InputError(
            "data.seed is the seed of a simulated set, such as data=wdr1. For the fit, set seed."
        )
    if "path" in settings:
        frame = read_table(settings["path"], settings.get("encoding"))
    elif "scenario" in settings:
        frame, columns = _simulate(settings)
        settings |= columns
    else:
        frame = read_cohort(name := settings.get("name", "melanoma"))
        settings |= {
            role: column
            for role, column in COHORTS[name].items()
            if data.get(role, role) == role or (role != "event" and role not in settings)
        }
        if all(settings[role] == COHORTS[name][role] for role in ("time", "event")):
            recoded = "causes" in settings or settings.get("censored", 0) not in (0, [0])
            settings = NAMES[name] | ({"labels": {}} if recoded else {}) | settings
    data = {**data, **settings}
    roles = find_roles(frame, data)
    return table_of(roles.plain(frame), roles, data)


def table_of(
    frame: pd.DataFrame,
    roles: Roles,
    data: Mapping[str, Any],
    census: Census | None = None,
    left_out: Mapping[str, str] | None = None,
) -> Table:
    """Validate the outcomes of a `Roles.plain` table, choose its covariates, and say how it was read.

    If the table is a sample, `census` counts the whole, and `left_out` is what the screen made of that.
    """
    source, columns, y = frame.attrs["source"], roles.columns, roles.outcome_table(frame)
    if not len(frame):
        raise InputError(f"{source} has nobody who is event-free at data.landmark={roles.landmark:g}.")
    outcomes = validate_outcomes(y, censored=data.get("censored", 0), causes=data.get("causes"))
    others = roles.others(frame)
    for name, levels in roles.categorical.items():
        known = list(frame[name].cat.categories) if name in frame else levels
        if absent := [one for one, at in zip(levels, positions(levels, known), strict=True) if at < 0]:
            raise InputError(
                f"data.categorical names {listing(absent)}, but {quote(name)} has {listing(known)}."
            )
    if left_out is None:
        left_out = {} if roles.covariates is not None else objections(others, roles.categorical, in_file=True)
        left_out = {name: reason for name, reason in left_out.items() if name not in roles.named}
    covariates = (
        [name for name in others if name not in left_out] if roles.covariates is None else roles.covariates
    )
    left_out = {**left_out, **review(Layout(frame, roles, y, outcomes, others, covariates, data))}
    leave_out(left_out)
    X = frame[[name for name in covariates if name not in left_out]]
    X.attrs = {"source": source}
    folds = (
        _filled(frame, columns["fold"], "Every row needs a fold.").to_numpy() if "fold" in columns else None
    )
    group = groups = None
    treatment = data.get("treatment") and require_columns(frame, [data["treatment"]], "")[0]
    if not isinstance(names := data.get("names") or {}, Mapping):
        raise InputError("data.names gives columns their names, such as 'data.names={bili:Bilirubin}'.")
    names = dict(
        zip(require_columns(frame, names, "Check data.names."), map(str, names.values()), strict=True)
    )
    if (data := {**data, "group": data.get("group") or treatment})["group"]:
        if find_column(y[["time", "event"]].rename(columns=columns), data["group"]):
            raise InputError(
                f"{source}: column {quote(data['group'])} is the outcome, so it cannot be data.group."
            )
        [group] = require_columns(frame, [data["group"]], "Set data.group to the right one.")
        groups = frame[group]
    labels = _cause_names(data.get("labels") or {}, outcomes)
    unit = data.get("unit") or ("days" if roles.in_days or y["time"].dtype.kind == "m" else None)
    census = census or Census.of(y, outcomes.subject)
    reading = Reading.of(source, census, roles, outcomes, list(X), left_out, labels, unit)
    reading.announce()
    return Table(
        X,
        y,
        outcomes,
        folds,
        source,
        group,
        groups,
        labels,
        unit,
        reading,
        {role: columns[role] for role in y},
        landmark=roles.landmark,
        treatment=treatment or None,
        names=names,
    )


def _cause_names(names: Any, outcomes: Outcomes) -> dict[Any, str]:
    """``data.labels``, by the causes' own labels. A name for a censoring label is allowed, and not kept."""
    if not isinstance(names, Mapping):
        raise InputError("data.labels gives each cause a name, such as 'data.labels={1:relapse,2:death}'.")
    censored = outcomes.censored if isinstance(outcomes.censored, list) else [outcomes.censored]
    places = dict(zip(names, positions(names, [*outcomes.causes, *censored]), strict=True))
    if unknown := sorted(str(label) for label in names if places[label] < 0):
        raise InputError(
            f"data.labels names {listing(unknown)}, but the causes are {listing(outcomes.causes)}."
        )
    by_place = {places[label]: str(name) for label, name in names.items()}
    named = {label: by_place[place] for place, label in enumerate(outcomes.causes) if place in by_place}
    if len({named.get(label, str(label)) for label in outcomes.causes}) < len(outcomes.causes):
        raise InputError("data.labels gives two causes one name. To merge causes, recode the event column.")
    return named


def load_new_rows(
    path: str | os.PathLike[str], data: Mapping[str, Any], columns: Iterable[str]
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Read the covariates `columns` of rows to predict, and their ids if the file has ``data["id"]``."""
    frame, columns = read_table(path, data.get("encoding")), list(columns)
    names = require_columns(frame, columns, "The model needs every covariate that it was fitted with.")
    ids = find_column(frame, data["id"]) if data.get("id") else None
    X = frame[names].set_axis(columns, axis=1)
    X.attrs = {"source": frame.attrs["source"], "names": dict(zip(columns, names, strict=True))}
    return X, None if ids is None else _filled(frame, ids, "Every row needs its subject's id.")


def _simulate(settings: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A simulated set as one table, and the settings that name its columns."""
    from riskrace.data.simulated import Scenario

    scenario = Scenario.from_config(settings["scenario"])
    X, y = scenario.simulate(settings.get("rows", default_rows(None)), settings.get("seed", 0))
    frame = pd.concat([y, X], axis=1)
    frame.attrs = {"source": settings.get("name", "simulated data")}
    return frame, {role: role for role in y} | {"covariates": settings.get("covariates", list(X))}


def _filled(frame: pd.DataFrame, name: str, remedy: str) -> pd.Series:
    refuse_rows(frame, name, np.asarray(as_text(frame[name]).is_null(), bool), "is empty", remedy)
    return frame[name]
