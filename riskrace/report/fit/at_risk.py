"""The model's counterpart of the Aalen-Johansen estimate, when subjects enter late or change over time.

No fixed set of covariates then describes the cohort. But at each time the observed hazard estimates the mean
hazard of those at risk, so the model's hazards are averaged over the same subjects and integrated.
"""

from dataclasses import replace

import numpy as np

from riskrace.curves import Curves
from riskrace.prediction.paths import Paths, Periods
from riskrace.report.fit.scope import Scope

_PERIODS_AT_ONCE, _MOST_PERIODS = 64, 8192


def at_risk_curves(
    scope: Scope, subjects: np.ndarray, edges: np.ndarray, times: np.ndarray
) -> tuple[Curves | None, Curves | None]:
    """The draws and point curves of the `subjects` at risk. Hazards are level between sorted `edges`."""
    middles = (edges[:-1] + edges[1:]) / 2
    exposure = np.clip(times, edges[:-1, None], edges[1:, None]) - edges[:-1, None]
    draws, point = (
        None if hazards is None else _integrated(hazards, np.diff(edges), exposure)
        for hazards in _mean_hazards(scope, subjects, middles)
    )
    return draws, point


def _mean_hazards(scope: Scope, subjects: np.ndarray, times: np.ndarray) -> list[np.ndarray | None]:
    """For the draws and the point curves: the mean hazard of those at risk, (draws, causes, times)."""
    table, outcomes = scope.life_table, scope.outcomes
    chosen = np.isin(outcomes.subject[table.rows], outcomes.subject[subjects])
    rows = table.rows[chosen]
    subject = np.unique(outcomes.subject[rows], return_inverse=True)[1]
    paths = Paths.of(
        scope.model.terms_.typical(scope.model.terms_.design(scope.analysis.X.iloc[rows])),
        Periods(outcomes.entry[rows], subject),
        "entry",
    )
    exits = np.zeros(len(paths))
    np.maximum.at(exits, subject, table.exit[chosen])
    ends = np.minimum(paths.end, np.repeat(exits, np.diff(paths.first)))
    at_risk = (paths.entry[:, None] < times) & (times <= ends[:, None])
    counted = np.flatnonzero(at_risk.any(axis=1))
    counted = counted[np.argsort(ends[counted], kind="stable")]  # neighbours are at risk at the same times
    counted = counted[:: max(-(-len(counted) // _MOST_PERIODS), 1)]
    people = np.zeros(len(paths))
    people[subject] = table.weight[chosen]
    weights = at_risk * np.repeat(people, np.diff(paths.first))[:, None]
    weights /= np.maximum(weights[counted].sum(axis=0), 1e-300)

    sizes = scope.source(Paths.of(paths.design[:1]), "hazard").sizes
    totals = [np.zeros((size, len(scope.events), len(times))) if size else None for size in sizes]
    for top in range(0, len(counted), _PERIODS_AT_ONCE):
        some = counted[top : top + _PERIODS_AT_ONCE]
        when, alone = np.flatnonzero(at_risk[some].any(axis=0)), Paths.of(paths.design[some])
        if scope.model.predictor_.remembers_entry:
            alone = replace(alone, entry=paths.entry[some], start=paths.entry[some])
        for block, columns, *both in scope.source(alone, "hazard").blocks(times[when]):
            weight = weights[np.ix_(some[block], when[columns])][:, None]
            for total, curves in zip(totals, both, strict=True):
                if total is not None and curves is not None:
                    total[..., when[columns]] += (np.where(weight > 0, curves.hazard, 0) * weight).sum(axis=1)
    return totals


def _integrated(hazards: np.ndarray, widths: np.ndarray, exposure: np.ndarray) -> Curves:
    """The curves of a row with level hazards. `exposure` is the time spent in each cell by each time."""
    total = hazards.sum(axis=1, keepdims=True)
    reached = np.exp(total * widths - np.cumsum(total * widths, axis=-1))
    ended = reached[..., None] * -np.expm1(-total[..., None] * exposure)
    cif = ((hazards / np.maximum(total, 1e-300)) @ ended[:, 0])[:, None]
    return Curves(1 - cif.sum(axis=2), cif, np.full_like(cif, np.nan))
