"""Hazard ratios of a typical subject, in a model that lets them change with time and along a number."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from riskrace.data.design.matrix import Design
from riskrace.data.grammar import columns_of
from riskrace.notices import collect_notices
from riskrace.posterior import Coefficients
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import Predictor

COLUMNS = ["cause", "covariate", "term", "along", "value", "time", "estimate", "lower", "upper"]
_DRAWS, _TIMES, _VALUES = 200, 12, 17
#: A number is bent if its log hazard at the median leaves the line between its ends by so much, and by so
#: many deviations.
_LEAST_BEND, _SURE = 0.2, 2.5


class Contrast(NamedTuple):
    """A covariate at one value against another, and the name of that comparison."""

    term: str
    column: str
    value: Any
    reference: Any

    @classmethod
    def of_numbers(cls, column: str, value: float, reference: float) -> "Contrast":
        return cls(f"{column}: {value:.10g} vs {reference:.10g}", column, value, reference)


def hazard_ratio_table(
    model: Predictor, contrasts: Sequence[Contrast], level: float, origin: float
) -> pd.DataFrame:
    """Each contrast through follow-up, unless hazards are proportional; then each curved number."""
    contrasts = contrasts if model.coefficients() is None else ()
    waits = np.array([model.default_times[0] / 3, min(2 * model.default_times[-1], model.last_time)]) - origin
    waits = np.geomspace(max(waits[0], waits[1] / 1e3), waits[1], _TIMES) if waits[1] > 0 else np.empty(0)
    curves = [
        Contrast.of_numbers(column, value, median)
        for column, (_, median, _) in _spans(model).items()
        for value in np.unique(rounded(*model.terms.grid(column, _VALUES))).tolist()
    ]
    lines = []
    for along, some, times in (
        ("time", contrasts, origin + waits),
        ("value", curves, _middle(model, origin)),
    ):
        if len(some) and len(times):
            draws, centre = _log_ratios(model, some, times, origin)
            band = np.array(
                replace(model.intervals(level), linear=False).band(
                    np.exp(centre), None if draws is None else np.exp(draws), "ratio"
                )
            )
            lines += [
                (
                    cause,
                    one.column,
                    one.term,
                    along,
                    one.value if along == "value" else np.nan,
                    time,
                    *band[:, i, j, k],
                )
                for j, cause in enumerate(model.causes)
                for i, one in enumerate(some)
                for k, time in enumerate(times)
            ]
    return pd.DataFrame(lines, columns=COLUMNS)


def bends(model: Predictor, origin: float) -> list[Contrast]:
    """For each number whose effect is clearly not a line, the two ends of its range against its median."""
    spans = _spans(model)
    ends = [Contrast.of_numbers(name, end, own[1]) for name, own in spans.items() for end in own[::2]]
    if not ends:
        return []
    draws, centre = _log_ratios(model, ends, _middle(model, origin), origin)
    rows = _rows(model, ends).matrix
    reach = np.abs(rows[::2] - rows[1::2]).sum(axis=1).reshape(-1, 2)
    shares = (reach[:, ::-1] / np.maximum(reach.sum(axis=1, keepdims=True), 1e-300))[..., None]

    def gaps(values: np.ndarray) -> np.ndarray:
        return (values.reshape(-1, len(spans), 2, len(model.causes)) * shares).sum(axis=2)

    least = np.maximum(0 if draws is None else _SURE * gaps(draws).std(axis=0), _LEAST_BEND)
    bent = (np.abs(gaps(centre)[0]) > least).any(axis=1)
    return [one for one, wanted in zip(ends, np.repeat(bent, 2), strict=True) if wanted]


def rounded(*values: float) -> list[float]:
    """Values, to the three digits of their range."""
    digits = 2 - int(np.floor(np.log10(np.ptp(values))))
    return [round(float(value), digits) for value in values]


def _spans(model: Predictor) -> dict[str, list[float]]:
    """The low end, the median and the high end of each number that has values between its ends."""
    terms, typical = model.terms, model.terms.typical_row().iloc[0]
    grids = {name: terms.grid(name) for name in terms.varied if terms.is_numeric(name)}
    if model.coefficients() is not None:  # which can bend only as a formula says
        bent = [
            name for node in (terms.formula.expressions() if terms.formula else ()) for name in node.names
        ]
        bent += columns_of(terms.formula.terms, "ns") if terms.formula else []
        grids = {name: grid for name, grid in grids.items() if name in bent}
    return {name: rounded(grid[0], typical[name], grid[-1]) for name, grid in grids.items() if len(grid) > 2}


def _middle(model: Predictor, origin: float) -> np.ndarray:
    later = model.default_times[model.default_times > origin]
    return np.array([np.median(later) if len(later) else max(2 * origin, model.last_time)])


def _rows(model: Predictor, contrasts: Sequence[Contrast]) -> Design:
    typical = model.terms.typical_row().iloc[0].to_dict()
    rows = [typical | {one.column: value} for one in contrasts for value in (one.value, one.reference)]
    with collect_notices():
        return model.terms.design(pd.DataFrame(rows))


def _log_ratios(
    model: Predictor, contrasts: Sequence[Contrast], times: np.ndarray, origin: float
) -> tuple[np.ndarray | None, np.ndarray]:
    """The draws and the estimate, with axes (contrasts, causes, times)."""
    if (coefficients := model.pooled_coefficients()) is not None:
        rows = model.terms.expanded(_rows(model, contrasts), times[0]).matrix
        return _proportional(coefficients, rows[::2] - rows[1::2])
    source = model.source(Paths.entering(_rows(model, contrasts), origin), "hazard", _DRAWS)
    both = np.zeros((source.n_draws + 1, source.n_rows, source.n_causes, len(times)))
    for some, columns, *found in source.blocks(times):
        for place, curves in zip((slice(-1), slice(-1, None)), found, strict=True):
            if curves is not None:
                both[place, some, :, columns] = np.log(np.maximum(curves.hazard, 1e-37))
    ratios = both[:, ::2] - both[:, 1::2]
    return ratios[:-1] if source.n_draws else None, ratios[-1] if source.point else ratios[:-1].mean(axis=0)


def _proportional(coefficients: Coefficients, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_log_ratios`, with normal quantiles in place of draws if the model has none."""
    estimate, error = (part.T[..., None] for part in coefficients.of(changes))
    if coefficients.draws is not None:
        return (coefficients.draws @ changes.T).swapaxes(1, 2)[..., None], estimate
    return estimate + error * ndtri(np.linspace(0, 1, 2001).clip(1e-4, 1 - 1e-4))[
        :, None, None, None
    ], estimate
