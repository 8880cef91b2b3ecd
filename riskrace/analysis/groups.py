"""Cumulative incidence by group, and Gray's test that it is the same in all."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from riskrace.curves import check_times
from riskrace.data.columns import counted, quote
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError, check_number
from riskrace.intervals import FEWEST_UNITS
from riskrace.metrics.inputs import as_outcomes
from riskrace.metrics.jackknife import log_log_bounds, standard_errors
from riskrace.metrics.life_table import LifeTable, accumulate, first_rows, inverse
from riskrace.notices import notify

MISSING, MOST_GROUPS = "(missing)", 20
TEST_COLUMNS = ["test", "cause", "term", "statistic", "df", "p"]
#: A curve has a line for each event time, until the lines times the rows would pass the first of these.
_BUDGET, _FEWEST_TIMES, _MOST_TIMES = 10_000_000, 40, 1000


def incidence_by_group(
    y: Any, groups: Any, times: Any = None, *, level: float = 0.95, censored: Any = 0, causes: Any = None
) -> pd.DataFrame:
    """The Aalen-Johansen estimate of each cause in each group, as R's ``cuminc`` gives it.

    Parameters
    ----------
    y, censored, causes
        As for `riskrace.metrics.brier_score`.
    groups : array-like
        The group of each row. A subject belongs to that of its earliest row.
    times : array-like, optional
        By default the whole curve: the group's event times, thinned if they are many, and some round times.
    level : float
        The confidence of the pointwise intervals, which are on the log-log scale.

    Returns
    -------
    DataFrame
        Columns ``group``, ``cause``, ``time``, ``at_risk`` then, ``events`` by then, ``cif``, ``lower`` and
        ``upper``. The last three are NaN after the end of the group's follow-up.
    """
    check_number("level", level, below=1)
    outcomes = as_outcomes(y, censored, causes)
    given = np.empty(0) if times is None else check_times(times)
    return group_curves(outcomes, read_groups(groups, outcomes), given, level, whole=times is None)


def gray_test(y: Any, groups: Any, *, censored: Any = 0, causes: Any = None) -> pd.DataFrame:
    """Gray's (1988) test that a cause has the same cumulative incidence in all groups.

    The arguments are those of `incidence_by_group`. Rows without a group, and groups of under five, are left
    out. With one cause this is a log-rank test. It does not hold under sampling weights or clusters, which
    are refused.

    Returns
    -------
    DataFrame
        Columns ``test``, ``cause``, ``term`` (the name of the groups), ``statistic``, ``df`` and ``p``.
    """
    outcomes = as_outcomes(y, censored, causes)
    if outcomes.weightings - {"count"}:
        raise InputError(
            "Gray's test does not hold under sampling weights or clusters. "
            "model=fine_gray, with the group as its only covariate, gives a robust test."
        )
    groups, table, lines = read_groups(groups, outcomes), LifeTable.of(outcomes), []
    members = groups.to_numpy()[table.rows]
    tables = [table.reweighted(members == name) for name in groups.cat.categories if name != MISSING]
    tables = [
        one
        for one in tables
        if one.weight[np.unique(one.subject, return_index=True)[1]].sum() >= FEWEST_UNITS
    ]
    for j, cause in enumerate(outcomes.causes if len(tables) > 1 else ()):
        score, variance = _gray(tables, j)
        values, axes = np.linalg.eigh(variance)
        if df := int((seen := values > 1e-10 * max(values.max(), 1e-3)).sum()):
            statistic = ((score @ axes[:, seen]) ** 2 / values[seen]).sum()
            lines.append(("gray", cause, groups.name, statistic, df, chdtrc(df, statistic)))
    return pd.DataFrame(lines, columns=TEST_COLUMNS)


def read_groups(cells: Any, outcomes: Outcomes) -> pd.Series:
    """Each row's group, as a category that is spelt as a covariate's would be. Faults are refused."""
    if np.ndim(cells) != 1 or len(cells) != len(outcomes):
        raise InputError(f"groups must have one value for each of the {len(outcomes):,} rows of y.")
    cells = pd.Series(cells).reset_index(drop=True)
    name = "group" if cells.name is None else str(cells.name)
    frame = cells.iloc[first_rows(outcomes)].astype("category").to_frame(name).reset_index(drop=True)
    count = frame[name][outcomes.used].nunique()
    if (
        "time_varying" in outcomes.kinds
        and (cells.iloc[first_rows(outcomes)].astype(str).to_numpy() != cells.astype(str).to_numpy()).any()
    ):
        message = f"Column {quote(name)} changes over time, and a subject's group is that of its first row."
        if count < 2:
            raise InputError(
                f"{message} Those are all alike. To compare groups from a later time, set data.landmark."
            )
        notify("group_changes", message)
    if count <= 4 * MOST_GROUPS:  # spellings may yet join some
        groups = (terms := Terms.plain(frame)).read(frame, terms.columns[0])
        count = groups[outcomes.used].nunique()
    if not 2 <= count <= MOST_GROUPS:
        raise InputError(
            f"Column {quote(name)} has {counted(count, 'value')}, and groups or arms need from 2 to "
            f"{MOST_GROUPS}. Choose another column, or cut this one into bands."
        )
    if missing := int(groups[outcomes.used].isna().sum()):
        message = f"Column {quote(name)} is empty in {counted(missing, 'row')}, shown as the group {MISSING}"
        notify("missing_group", f"{message} and left out of Gray's test.", missing)
        groups = groups.cat.add_categories(MISSING).fillna(MISSING)
    present = groups[outcomes.used].unique()
    return groups.cat.set_categories([one for one in groups.cat.categories if one in present]).rename(name)


def group_curves(
    outcomes: Outcomes, groups: pd.Series, times: np.ndarray, level: float, *, whole: bool
) -> pd.DataFrame:
    """The table of `incidence_by_group` at `times` and, if `whole`, along each curve too."""
    tables = {
        name: LifeTable.of(outcomes.take((groups == name).to_numpy())) for name in groups.cat.categories
    }
    tables = {name: table for name, table in tables.items() if len(table.rows)}
    start, end = (
        min(one.entry.min() for one in tables.values()),
        max(one.exit.max() for one in tables.values()),
    )
    most, parts = int(np.clip(_BUDGET // len(outcomes), _FEWEST_TIMES, _MOST_TIMES)), []
    for name, table in tables.items():
        own, last = times, table.exit.max()
        if whole:
            thinned = table.event_times[:: max(-(-len(table.event_times) // most), 1)]
            own = np.unique(
                [*times, start, *round_times(start, end), *thinned, *table.event_times[-1:], last]
            )
        if table.units_among(table.ended) < FEWEST_UNITS and table.ended.any():
            what = "subjects" if table.cluster is None else "clusters"
            message = f"In effect, fewer than {FEWEST_UNITS} {what} speak of the group {quote(name)}"
            notify("few_clusters", f"{message}, so its curves have no interval.", level="warning")
        steps, counts = table.steps_by(own), table.reweighted(table.count / table.weight).events
        cif = np.where((own > last) & (table.survival[-1] > 0), np.nan, table.incidence[:, steps])
        bounds = log_log_bounds(cif, standard_errors(table, own)[1:], level, table.cause_units[:, None])
        for j, cause in enumerate(outcomes.causes):
            columns = {"group": name, "cause": cause, "time": own, "at_risk": table.followed(own)}
            columns |= {"events": accumulate(counts[j])[steps].round().astype(np.int64), "cif": cif[j]}
            parts.append(pd.DataFrame(columns | {"lower": bounds[0][j], "upper": bounds[1][j]}))
    return pd.concat(parts, ignore_index=True)


def round_times(start: float, end: float) -> np.ndarray:
    """Up to six round times from `start` to `end`, at which to give the numbers at risk."""
    span = end - start or 1.0
    step = next(
        size for size in 10 ** np.floor(np.log10(span / 6)) * np.array([1, 2, 5, 10]) if 6 * size > span
    )
    return np.array(
        [float(f"{n * step:.12g}") for n in range(int(np.ceil(start / step)), int(end / step) + 1)]
    )


def _gray(tables: list[LifeTable], cause: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's excess of events over a common incidence, and their covariance."""
    at_risk, own = np.array([one.at_risk for one in tables]), np.array([one.events[cause] for one in tables])
    others = np.array([one.events.sum(axis=0) for one in tables]) - own
    survival, incidence = (
        np.array([one.survival for one in tables]),
        np.array([one.incidence[cause] for one in tables]),
    )
    before, after, events = survival[:, :-1], survival[:, 1:], own.sum(axis=0)
    size = at_risk * inverse(before)  # how many would be under observation, had nobody had an event
    total, remaining = size.sum(axis=0), size * (1 - incidence[:, :-1])
    score = (own - events * remaining * inverse(remaining.sum(axis=0))).sum(axis=1)

    rise = events * inverse(total)
    free = 1 - accumulate(rise)
    variance = np.zeros((len(tables),) * 2)
    for k, member in enumerate(np.eye(len(tables))):
        direct = size[k] * (member[:, None] - size * inverse(total))
        moved = direct * rise * inverse(free[:-1])
        later, odds = moved.sum(axis=1, keepdims=True) - moved.cumsum(axis=1), free[1:] * inverse(after[k])
        ties = 1 - np.maximum(events - 1, 0) * inverse(total * before[k] - 1)
        slopes = direct + (1 - odds) * later
        variance += (slopes * ties * rise * inverse(size[k])) @ slopes.T
        ties = 1 - np.maximum(others[k] - 1, 0) * inverse(at_risk[k] - 1)
        variance += (later * ties * others[k] * (odds * inverse(size[k])) ** 2) @ later.T
    return score, variance
