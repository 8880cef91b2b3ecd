"""From the `data` section of a config to covariates and validated outcomes."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.bundled import COHORTS, NAMES, default_rows, read_cohort
from riskrace.data.cells import as_text, fold, label_key, spellings, to_numbers
from riskrace.data.columns import find_column, listing, quote, refuse_rows, require_columns
from riskrace.data.events import CENSORED
from riskrace.data.outcomes import Outcomes, validate_outcomes
from riskrace.data.reading import read_table
from riskrace.data.screening import leave_out, screen
from riskrace.errors import InputError
from riskrace.notices import notify

_ROLES = ("time", "event", "entry", "upper", "id", "fold", "count", "weight", "cluster")
#: The usual names of the other end of a period, by role and by the name of the time column.
_PARTNERS = {"entry": {"stop": "start", "tstop": "tstart"}, "upper": {"left": "right"}}
_MEANINGS = {"entry": "the time of entry", "upper": "the upper bound of the event time", "id": "the subject"}


@dataclass(frozen=True, eq=False)
class Table:
    """A cohort, ready to fit. The columns of `y` are named for their roles, and `source` names the file.

    `group` is the name of the column to describe the cohort by, and `groups` its cells. `labels` gives names
    to some of the causes, by their labels, and `unit` is that of the times.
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


def load_table(data: Mapping[str, Any]) -> Table:
    """Read ``data["path"]``, or else the simulated or bundled set, and give each column its role."""
    settings = {key: value for key, value in data.items() if value is not None}
    if "rows" in settings and "scenario" not in settings:
        raise InputError("data.rows is the size of a simulated set, such as data=wdr1. Leave it out.")
    if "path" in settings:
        frame = read_table(settings["path"])
    elif "scenario" in settings:
        frame, columns = _simulate(settings)
        settings |= columns
    else:
        frame = read_cohort(name := settings.get("name", "melanoma"))
        settings |= {
            role: column for role, column in COHORTS[name].items() if settings.get(role, role) == role
        }
        if all(settings[role] == COHORTS[name][role] for role in ("time", "event")):
            known = (
                {"labels": {}} if {"causes", "labels"} & set(settings) or settings.get("censored", 0) else {}
            )
            settings = NAMES[name] | known | settings
    return table_of(frame, {**data, **settings})


def column_roles(
    frame: pd.DataFrame, data: Mapping[str, Any]
) -> tuple[dict[str, str], list[str] | None, list[str]]:
    """The column of each role, the covariates if `data` lists them, and the columns listed as categorical."""
    settings = {key: value for key, value in data.items() if value is not None}
    chosen = _listed(frame, settings, "covariates")
    return _roles(frame, settings, chosen or []), chosen, _listed(frame, settings, "categorical") or []


def table_of(frame: pd.DataFrame, data: Mapping[str, Any]) -> Table:
    """Give each column of a table its role, and validate the outcomes."""
    source = frame.attrs["source"]
    roles, chosen, categorical = column_roles(frame, data)
    names = {role: name for role, name in roles.items() if role != "fold"}
    y = frame[list(names.values())].set_axis(list(names), axis=1)
    y.attrs = {"source": source, "names": names}
    outcomes = validate_outcomes(y, censored=data.get("censored", 0), causes=data.get("causes"))

    frame = frame.astype(dict.fromkeys(set(categorical) - set(roles.values()), "category"))
    frame.attrs = {"source": source}
    X = frame[_default_covariates(frame, roles, outcomes) if chosen is None else chosen]
    X.attrs = {"source": source, "screened": True}
    folds = _filled(frame, roles["fold"], "Every row needs a fold.").to_numpy() if "fold" in roles else None
    group = groups = None
    if data.get("group"):
        [group] = require_columns(frame, [data["group"]], "Set data.group to the right one.")
        if group in (roles["time"], roles["event"]):
            raise InputError(f"{source}: column {quote(group)} is the outcome, so it cannot be data.group.")
        groups = frame[group]
    labels = _cause_names(data.get("labels") or {}, outcomes)
    return Table(X, y, outcomes, folds, source, group, groups, labels, data.get("unit"))


def _cause_names(names: Any, outcomes: Outcomes) -> dict[Any, str]:
    """``data.labels``, by the causes' own labels. A name for a censoring label is allowed, and not kept."""
    if not isinstance(names, Mapping):
        raise InputError("data.labels gives each cause a name, such as 'data.labels={1:relapse,2:death}'.")
    by_key = {label_key(label): str(name) for label, name in names.items()}
    censored = outcomes.censored if isinstance(outcomes.censored, list) else [outcomes.censored]
    if unknown := by_key.keys() - {label_key(label) for label in (*outcomes.causes, *censored)}:
        raise InputError(
            f"data.labels names {listing(sorted(map(str, unknown)))}, but the causes are "
            f"{listing(outcomes.causes)}."
        )
    named = {label: by_key[label_key(label)] for label in outcomes.causes if label_key(label) in by_key}
    if len({named.get(label, str(label)) for label in outcomes.causes}) < len(outcomes.causes):
        raise InputError("data.labels gives two causes one name. To merge causes, recode the event column.")
    return named


def load_new_rows(
    path: str | os.PathLike[str], data: Mapping[str, Any], columns: Iterable[str]
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Read the covariates `columns` of rows to predict, and their ids if the file has ``data["id"]``."""
    frame, columns = read_table(path), list(columns)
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


def _listed(frame: pd.DataFrame, settings: Mapping[str, Any], key: str) -> list[str] | None:
    """The columns that a setting lists, each once, or None if it is not set."""
    if key not in settings:
        return None
    names = settings[key] if pd.api.types.is_list_like(settings[key]) else [settings[key]]
    return list(dict.fromkeys(require_columns(frame, names, f"Check data.{key}.")))


def _roles(frame: pd.DataFrame, settings: Mapping[str, Any], covariates: list[str]) -> dict[str, str]:
    """The column of each role: those named, then those that the file's own names give away."""
    wanted = {"time": "time", "event": "event"} | {
        role: settings[role] for role in _ROLES if role in settings
    }
    if wanted["time"] == "time" and not find_column(frame, "time") and find_column(frame, "duration"):
        wanted["time"] = "duration"
    roles: dict[str, str] = {}
    taken = dict.fromkeys(covariates, "covariates")
    for role, name in wanted.items():
        if name is False and role not in ("time", "event"):
            continue
        [roles[role]] = require_columns(frame, [name], f"Set data.{role} to the right one.")
        shared = role == "cluster" and taken.get(roles[role]) in ("covariates", "id", "fold")
        if taken.setdefault(roles[role], role) != role and not shared:
            raise InputError(
                f"{frame.attrs['source']}: column {quote(roles[role])} is both data.{role} and in "
                f"data.{taken[roles[role]]}. A column can have only one role."
            )
    for role, meaning in _MEANINGS.items():
        partner = _PARTNERS.get(role, {}).get(fold(roles["time"]), role)
        name = find_column(frame, role) or find_column(frame, partner)
        if role not in wanted and name and name not in taken and _can_serve(frame, name, role, roles):
            roles[role] = name
            notify(
                "column_recognised",
                f"Column {quote(name)} was read as {meaning}. If it is not, set data.{role}=false.",
            )
    return roles


def _can_serve(frame: pd.DataFrame, name: str, role: str, roles: Mapping[str, str]) -> bool:
    """Whether most cells fit the role. A few that do not are mistakes, which the validator will name."""
    if role == "id":
        return "entry" in roles and not frame[name].is_unique
    values, stray = to_numbers(frame[name])
    time, _ = to_numbers(frame[roles["time"]])
    fits = values <= time if role == "entry" else values >= time
    return fits.sum() > (stray | (np.isfinite(values) & np.isfinite(time) & ~fits)).sum()


def _default_covariates(frame: pd.DataFrame, roles: Mapping[str, str], outcomes: Outcomes) -> list[str]:
    """Every column that has no role, does not repeat the outcome, and passes the screen."""
    names = []
    for name in frame.columns:
        key = fold(name)
        if name in roles.values():
            continue
        if key == "id" and "id" not in roles and not frame[name].is_unique:
            reason = "looks like an identifier (it repeats, but without data.id each row is a subject)"
            leave_out(frame, name, reason)
        elif key in ("status", "censored", "dead", "death", "died") and _tells_outcome(frame[name], outcomes):
            leave_out(frame, name, "repeats the outcome")
        else:
            names.append(name)
    return screen(frame[names])


def _tells_outcome(column: pd.Series, outcomes: Outcomes) -> bool:
    """Whether a column has a value that only events have, and one that only censored rows have."""
    codes, _ = spellings(column)
    events = np.bincount(codes + 1, outcomes.cause != CENSORED)
    sizes = np.bincount(codes + 1)
    return bool((events == sizes)[sizes > 0].any() and (events == 0)[sizes > 0].any())
