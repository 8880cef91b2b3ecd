"""What is still to come for subjects who have been event-free until times of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import betainc, ndtri

from riskrace.data.columns import counted
from riskrace.intervals import critical
from riskrace.notices import notify
from riskrace.prediction.horizons import notify_beyond
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.frames import tidy

ANY = "any"
COLUMNS = ["cause", "ahead", "subjects", "expected", "lower", "upper"]
_DRAWS = 400


def risks_ahead(
    model: Predictor, paths: Paths, ahead: np.ndarray, level: float, max_draws: int | None
) -> pd.DataFrame:
    """Each subject's risk over the next stretches of its own time."""
    intervals, ends = model.intervals(level), paths.landmarks[:, None] + ahead
    notify_beyond(ends.max(axis=0, initial=0), model.last_time, model.reach)
    band = model.source(replace(paths, ahead=True), "cif", max_draws).band(ahead, "cif", intervals)
    table = tidy(
        intervals.vetted(band, ends[:, None], paths.landmarks), "cif", model.causes, ahead, paths.ids
    )
    table.insert(2, "ahead", table["time"])
    return table.assign(time=np.repeat(ends, len(model.causes), axis=0).ravel())


def forecast(
    model: Predictor, paths: Paths, count: np.ndarray, ahead: np.ndarray, level: float, max_draws: int | None
) -> pd.DataFrame:
    """The table of ``forecast.csv``, for subjects who each stand for `count`.

    Given a draw, the number of events is taken as the binomial one with its mean and variance. The interval
    is that of the mixture over the draws (Hong, Meeker and McCalley, 2009).
    """
    source = model.source(replace(paths, ahead=True), "cif", _DRAWS if max_draws is None else max_draws)
    weight = count[:, None] * (paths.landmarks[:, None] + ahead <= model.reach)
    notify_beyond(paths.landmarks.max(initial=0) + ahead, model.last_time, model.reach)
    if (beyond := count.sum() - weight.sum(axis=0).min()) > 0:
        message = (
            f"The forecast leaves out up to {counted(beyond, 'subject')} who would pass the end of follow-up"
        )
        notify("partial_forecast", f"{message}. For all, use model=weibull or model=wdr.", beyond, "warning")
    sums = [np.zeros((2, size, 1 + source.n_causes, len(ahead))) for size in source.sizes]
    for rows, columns, *both in source.blocks(ahead):
        for total, curves in zip(sums, both, strict=True):
            if curves is not None:
                risks = np.concatenate(
                    [curves.cif, curves.cif.sum(axis=2, keepdims=True)], axis=2, dtype=np.float64
                )
                total[..., columns] += np.einsum(
                    "mdrjt,rt->mdjt", [risks, risks**2], weight[rows][:, columns]
                )
    (means, squares), intervals = sums[0], model.intervals(level)
    expected, square = sums[bool(source.point)].mean(axis=1)
    bounds, units = np.full((2, *expected.shape), np.nan), np.roll(intervals.units, -1)[:, None]
    if len(means):
        with np.errstate(divide="ignore", invalid="ignore"):
            stretch = intervals.widening * critical(level, units) / critical(level)
            normals = ndtri(np.arange(0.5, _DRAWS) / _DRAWS)[:, None, None]
            logs = (
                normals * intervals.error(means) / means[0] if intervals.linear else np.log(means / expected)
            )
            ratios = np.exp(np.nan_to_num(logs, neginf=-700) * stretch)
            chances = square / expected * ratios if intervals.linear else squares / means
            bounds = np.array(
                [_quantile(expected * ratios, chances, share) for share in ((1 - level) / 2, (1 + level) / 2)]
            )
        bounds = np.minimum(bounds, weight.sum(axis=0)) + 0 * stretch
        bounds[:, (expected == 0) & intervals.steps & (ahead > 0)] = np.nan
    lines = [
        (cause, time, int(weight[:, k].sum()), expected[j, k], *bounds[:, j, k])
        for j, cause in enumerate([*model.causes, ANY])
        for k, time in enumerate(ahead)
    ]
    return pd.DataFrame(lines, columns=COLUMNS)


def _quantile(means: Float[np.ndarray, "draws ..."], chances: np.ndarray, share: float) -> np.ndarray:
    """The least count that a mixture of binomial laws reaches with some probability."""
    chances = np.nan_to_num(chances).clip(1e-9, 1 - 1e-9)
    sizes, means = np.nan_to_num(means) / chances, np.nan_to_num(means)
    low, high = np.full(means.shape[1:], -1.0), np.ceil(means + 10 * np.sqrt(means) + 10).max(axis=0)
    while (high - low).max() > 1:
        middle = np.ceil((low + high) / 2)
        reached = (
            np.where(middle < sizes, betainc((sizes - middle).clip(1e-9), middle + 1, 1 - chances), 1).mean(
                axis=0
            )
            >= share
        )
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
