"""The check of every fit: does the model's incidence follow that of its own training rows?

Follow-up is cut into a few cells. In each, the share of those at risk who had each cause is set beside the
model's mean probability for the same rows, and both are chained into curves as in a life table. So censoring,
delayed entry and changing covariates act on both alike. The reference is a parametric bootstrap of the events
in each cell, given who was at risk. With delayed entry, the curves start when enough subjects are at risk.
The same is done within thirds of predicted risk, and along each covariate.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from riskrace.cohort import CENSORED, UNKNOWN_CAUSE, Cohort
from riskrace.data.design.covariates import NO_EFFECT
from riskrace.data.design.matrix import Expanded
from riskrace.errors import FitError
from riskrace.notices import notify
from riskrace.prediction.horizons import observed_start
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import Predictor

_MOST_ROWS, _MOST_DRAWS, _REPLICATES = 4096, 32, 400
#: Cells end at this many quantiles of the event times, and at this many evenly spaced times.
_BY_EVENTS, _BY_TIME = 10, 6
#: The events needed to check a fit at all, and to check a cause within groups; the rows needed in a cell.
_LEAST_EVENTS, _EVENTS_FOR_GROUPS, _LEAST_AT_RISK = 10, 30, 10
_MOST_CAUSES_GROUPED, _MOST_FEATURES, _LEAST_GROUP = 8, 50, 30
#: The chance that some gap of a right model counts as more than noise; and the same along the covariates.
_LEVEL, _LEVEL_ALONG = 0.02, 0.005
#: A gap matters if it exceeds this, overall and in a group; or else half the risk, and the last figure.
_MATTERS, _MATTERS_IN_GROUP, _NEGLIGIBLE = 0.03, 0.05, 0.01
_GROUPS = {
    "all": "the whole cohort",
    "low": "the third at lowest predicted risk",
    "middle": "the middle third of predicted risk",
    "high": "the third at highest predicted risk",
}


class _Cells(NamedTuple):
    """For each row and cell: how much it was at risk, and by cause its events and their probability."""

    at_risk: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


class _Comparison(NamedTuple):
    """The curves of one cause in one group. `noise` is how replicates depart from `model`, by `spread`."""

    cause: int
    group: str
    observed: np.ndarray
    model: np.ndarray
    noise: np.ndarray
    spread: np.ndarray


def check_fit(
    model: Predictor, cohort: Cohort, alternative: Callable[[bool, int], str], strict: bool = False
) -> dict[str, Any]:
    """Compare a fitted survival model with the cohort that it was fitted to, and warn of a misfit.

    `alternative` names what to try, given whether the misfit is overall, and the number of rows. If
    `strict`, an overall misfit is a `FitError`.
    The result has a ``verdict`` (``good``, ``poor`` or ``unchecked``) and a ``message``. Unless unchecked, it
    also has a ``p_value``, the ``times``, and ``curves``: for each ``cause`` and ``group``, the ``observed``
    and the ``model``'s incidence, and the ``lower`` and ``upper`` ends of a 95% range for the observed one.
    """
    rng = np.random.default_rng(0)
    rows = jax.tree.map(np.asarray, cohort.merged()[0] if model.remembers_entry else cohort)
    if rows.n_rows > _MOST_ROWS:
        rows = rows.take(np.sort(rng.choice(rows.n_rows, _MOST_ROWS, replace=False)))
    count = np.ones(rows.n_rows) if rows.count is None else rows.count.astype(np.float64)
    start, edges = observed_start(rows) * (1 + 1e-6), _edges(rows, count)
    if not len(edges := edges[edges > start * (1 + 1e-6)]):
        return {"verdict": "unchecked", "message": "There are too few events to check the fit."}
    bounds = np.r_[start, edges] if start else edges
    risks = _risks(model, rows, bounds)
    cells = _Cells(*(part[..., -len(edges) :] for part in _cells(rows, bounds, risks, model.remembers_entry)))
    events = np.einsum("r,rjc->j", count, cells.observed)
    found = _compare(cells, rows.weight, count, "all", range(rows.n_causes), rng)
    causes = [j for j in np.argsort(-events, kind="stable").tolist() if events[j] >= _EVENTS_FOR_GROUPS]

    def within(inside: np.ndarray, group: str, causes: list[int]) -> list[_Comparison]:
        some = _Cells(*(part[inside] for part in cells))
        return _compare(some, rows.weight[inside], count[inside], group, causes, rng)

    if rows.groups is not None:  # a level's effect is made of its own few outcomes, so it must not sort them
        risks = _risks(model, replace(rows, groups=np.full_like(rows.groups, NO_EFFECT)), bounds)
    for cause in (causes := causes[:_MOST_CAUSES_GROUPED]):
        third = _thirds(risks[:, 1 + cause].mean(axis=1).round(6))
        for number in np.unique(third) if np.ptp(third) else ():
            found += within(third == number, [*_GROUPS][1 + number], [cause])
    for group, inside in _along(model, np.asarray(rows.design)) if causes else ():
        if _LEAST_GROUP <= count[inside].sum() < count.sum():
            found += within(inside, group, causes)
    return _verdict(
        model, found, edges * model.time_scale, lambda overall: alternative(overall, cohort.n_rows), strict
    )


def _thirds(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)


def _along(model: Predictor, design: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the rows of each category, and of each third of a number."""
    for feature, values in list(zip(model.terms.features, design.T, strict=True))[:_MOST_FEATURES]:
        if len(np.unique(values)) > 2:
            for number, name in enumerate(("lowest", "middle", "highest")):
                yield (
                    f"the {name} third of {feature.name if feature.kind == 'term' else feature.column}",
                    _thirds(values) == number,
                )
        else:
            yield (
                f"those with {'the higher ' * (feature.kind == 'numeric')}{feature.name}",
                values > values.min(),
            )


def _edges(rows: Cohort, count: np.ndarray) -> np.ndarray:
    """The ends of the cells. They are recorded times, so that coarse steps are not cut in two."""
    ended = np.isfinite(rows.upper)
    if count[ended].sum() < _LEAST_EVENTS:
        return np.empty(0)
    exits = np.where(ended, rows.upper, rows.time).astype(np.float64)
    last = np.quantile(exits, 1 - _LEAST_AT_RISK / count.sum(), weights=count, method="inverted_cdf")
    shares = np.arange(1, _BY_EVENTS + 1) / (_BY_EVENTS + 0.5)
    wanted = np.r_[
        np.quantile(exits[ended], shares, weights=count[ended], method="inverted_cdf"),
        np.linspace(last / _BY_TIME, last, _BY_TIME),
    ]
    recorded = np.unique(exits[exits > 0])
    places = np.searchsorted(recorded, np.minimum(wanted, last), "right") - 1
    return np.unique(recorded[np.maximum(places, 0)]) * (1 + 1e-6)


def _risks(model: Predictor, rows: Cohort, edges: np.ndarray) -> np.ndarray:
    """Each row's survival and incidences at the edges: from its entry if the hazards depend on that."""
    entry = rows.entry.astype(np.float64) * model.time_scale * model.remembers_entry
    paths = Paths.entering(Expanded.of(rows), entry)
    return model.source(paths, "cif", _MOST_DRAWS, False).expected(edges * model.time_scale)


def _cells(rows: Cohort, edges: np.ndarray, risks: np.ndarray, from_entry: bool) -> _Cells:
    """An event whose cell or cause is not known is shared out as the model has it."""
    entry, time, upper = (part.astype(np.float64)[:, None] for part in (rows.entry, rows.time, rows.upper))
    left = np.r_[0, edges[:-1]]
    start = np.clip(entry, left, edges)
    hazard = np.diff(-np.log(risks[:, 0].clip(1e-30, 1)), prepend=0).clip(0)
    hazard[risks[:, 0] <= 1e-30] = 30
    rate = hazard / np.maximum(edges - (start if from_entry else left), 1e-300)
    gains = np.diff(risks[:, 1:], prepend=0).clip(0) + 1e-300
    shares = gains / gains.sum(axis=1, keepdims=True)

    ended = (rows.cause != CENSORED)[:, None]
    causes = np.arange(1, rows.n_causes + 1)
    allowed = ((rows.cause[:, None] == causes) | (rows.cause == UNKNOWN_CAUSE)[:, None])[:, :, None]
    width = np.clip(upper, start, edges) - np.clip(time, start, edges)
    spent = np.where(ended, rate * width, 0)
    chance = np.exp(spent - np.cumsum(spent, axis=1)) * -np.expm1(-spent) + 1e-200 * (width > 0)
    chance = np.where(time == upper, (left < time) & (time <= edges), chance)
    observed = np.where(allowed, chance[:, None] * (shares + 1e-100), 0)
    later = (
        (upper[:, 0] > edges[-1]) * np.exp(-spent.sum(axis=1)) * (allowed[..., 0] * shares[..., -1]).sum(1)
    )
    observed /= np.maximum(observed.sum(axis=(1, 2)) + later, 1e-300)[:, None, None]

    # As in a life table, a row counts for the whole of the cell in which it has its event.
    gone = observed.sum(axis=1)
    present = (1 - np.cumsum(gone, axis=1) + gone).clip(0)
    stay = np.where(ended, edges, np.clip(time, start, edges)) - start
    expected = shares * (present * -np.expm1(-rate * stay))[:, None]
    return _Cells(present * stay / (edges - left), observed, expected)


def _compare(
    cells: _Cells, weight: np.ndarray, count: np.ndarray, group: str, causes: Any, rng: np.random.Generator
) -> list[_Comparison]:
    weight = weight.astype(np.float64)
    at_risk = np.maximum(weight @ cells.at_risk, 1e-300)
    size = np.rint(at_risk**2 / np.maximum(weight**2 / count @ cells.at_risk, 1e-300)).astype(np.int64)
    observed, expected = (
        np.einsum("r,rjc->jc", weight, part) / at_risk * (size >= _LEAST_AT_RISK) for part in cells[1:]
    )
    observed, expected = (part / np.maximum(part.sum(axis=0), 1 + 1e-9) for part in (observed, expected))
    chances = np.column_stack([expected.T, 1 - expected.sum(axis=0)])
    drawn = rng.multinomial(size, chances, (_REPLICATES, len(size)))[..., :-1].swapaxes(1, 2)
    seen, model, again = (_chained(part) for part in (observed, expected, drawn / np.maximum(size, 1)))
    spread = np.hypot(again.std(axis=0), 1 / max(size.max(), 1))  # at least one event
    return [_Comparison(j, group, seen[j], model[j], again[:, j] - model[j], spread[j]) for j in causes]


def _chained(chances: np.ndarray) -> np.ndarray:
    """Cumulative incidences from the chance of each cause in each cell, (..., causes, cells)."""
    left = np.cumprod(1 - chances.sum(axis=-2, keepdims=True), axis=-1)
    return np.cumsum(
        np.concatenate([np.ones_like(left[..., :1]), left[..., :-1]], axis=-1) * chances, axis=-1
    )


def _verdict(
    model: Predictor,
    found: list[_Comparison],
    times: np.ndarray,
    alternative: Callable[[bool], str],
    strict: bool,
) -> dict[str, Any]:
    observed, fitted = np.array([one.observed for one in found]), np.array([one.model for one in found])
    noise, spread = np.stack([one.noise for one in found], axis=1), np.array([one.spread for one in found])
    gap, chance = np.abs(observed - fitted), np.abs(noise / spread).max(axis=2)
    main = np.array([one.group in _GROUPS for one in found])
    largest, along = (chance.max(axis=1, where=own, initial=0) for own in (main, ~main))
    overall = np.array([[one.group == "all"] for one in found])
    allowed = np.clip(
        np.maximum(observed, fitted) / 2, _NEGLIGIBLE, np.where(overall, _MATTERS, _MATTERS_IN_GROUP)
    )
    real = (
        gap / spread
        > np.where(main, np.quantile(largest, 1 - _LEVEL), np.quantile(along, 1 - _LEVEL_ALONG))[:, None]
    )
    wrong = real & (gap > allowed)
    shown = wrong & overall if (wrong & overall).any() else wrong if wrong.any() else overall
    line, column = np.unravel_index(np.argmax(gap * shown), gap.shape)
    group = found[line].group
    where = (
        f"In {_GROUPS.get(group, group)}, the risk of cause {model.causes[found[line].cause]} by time "
        f"{times[column]:.4g} is {fitted[line, column]:.3f} in the model and "
        f"{observed[line, column]:.3f} in the data"
    )
    if wrong.any():
        whole = bool(overall[line, 0])
        message = (
            f"The model does not fit the data. {where}. "
            f"{'The shape of the curves, and the effects too,' if whole else 'The effects'} may be wrong: "
            f"try {alternative(whole)}, and task=compare to choose."
        )
        if strict and whole:
            raise FitError(
                f"This model cannot follow the hazards of these data. {where}. "
                f"Use {alternative(whole)}, or model.strict=false to keep this fit."
            )
        notify("poor_fit", message, level="warning")
    else:
        reason = "too small to matter" if real.any() else "within chance"
        message = (
            f"The model follows the observed incidence: its gaps are {reason}, and at most "
            f"{gap[line, column]:.3f} in the whole cohort."
        )
    bounds = (fitted + np.quantile(noise, [0.025, 0.975], axis=0)).clip(0, 1)
    columns = {"observed": observed, "model": fitted, "lower": bounds[0], "upper": bounds[1]}
    return {
        "verdict": "poor" if wrong.any() else "good",
        "message": message,
        "p_value": float((1 + (largest >= (gap / spread)[main].max()).sum()) / (1 + len(largest))),
        "times": [float(f"{time / (1 + 1e-6):.6g}") for time in times],
        "curves": [
            {"cause": model.causes[one.cause], "group": one.group}
            | {name: values[index].round(4).tolist() for name, values in columns.items()}
            for index, one in enumerate(found)
            if main[index] or index == line
        ],
    }
