"""The law of the event time, interpolated between the curves on a grid that depends on the model alone.

Within a cell of the grid each curve is the cubic with the right values and slopes at both ends, and slopes
are capped so that it never falls.
"""

import numpy as np
from jaxtyping import Float, Int

from riskrace.curves import Curves, select

_POINTS = 128
#: The grid ends at this multiple of the end of follow-up. Later events count as never happening.
REACH = 1000

#: The grid as each subject meets it: the times before its landmark are moved up to the landmark.
Knots = Float[np.ndarray, "rows knots"]


def time_grid(earliest: float, quartiles: np.ndarray, last: float) -> Float[np.ndarray, " knots"]:
    """Times that are evenly spread in log time across the events, and thin out on both sides."""
    centre = np.log(np.median(quartiles))
    spread = np.clip(np.log(quartiles[-1] / quartiles[0]), 0.1, 1.5)
    ends = np.arcsinh((np.log([earliest, REACH * last]) - centre) / spread)
    return np.exp(centre + spread * np.sinh(np.linspace(ends[0], ends[1], _POINTS)))


def any_event(curves: Curves) -> Float[np.ndarray, "3 draws rows knots"]:
    """The probability of any event, that of none, which keeps its digits in the tail, and the density."""
    totals = (select(curves, kind).sum(axis=2, dtype=np.float64) for kind in ("cif", "survival", "incidence"))
    return np.stack(list(totals))


def alone(curves: Curves, causes: list[int]) -> Curves:
    """The curves on a grid if only some causes were at work, taken as one.

    Each step of the cumulative hazard is shared among the causes as the risk is, or as the hazards are once
    hardly anybody is left.
    """
    left, hazard = np.asarray(curves.survival, np.float64), np.asarray(curves.hazard, np.float64)
    gains = np.diff(curves.cif.astype(np.float64), prepend=0).clip(0) + 1e-300
    middle = np.concatenate([hazard[..., :1], np.sqrt(hazard[..., 1:] * hazard[..., :-1])], axis=-1) + 1e-300
    gains = np.where(left[:, :, None] > 1e-3, gains, middle)
    steps = (
        np.diff(-np.log(left.clip(1e-300)), prepend=0).clip(0)
        * gains[:, :, causes].sum(axis=2)
        / gains.sum(axis=2)
    )
    cumulative = steps.cumsum(axis=-1)
    return Curves(
        np.exp(-cumulative),
        -np.expm1(-cumulative)[:, :, None],
        hazard[:, :, causes].sum(axis=2, keepdims=True),
    )


def invert(
    knots: Knots, law: np.ndarray, probabilities: Float[np.ndarray, "#draws #rows targets"]
) -> tuple[Float[np.ndarray, "draws rows targets"], Int[np.ndarray, "draws rows targets"]]:
    """When `any_event` reaches each probability, which is inf beyond the grid, and the knot that follows.

    Time is interpolated against the cumulative hazard, which is nearly straight even in the tail.
    """
    survival, targets = np.maximum(law[1], 1e-30), -np.log1p(-probabilities)
    cumulative = np.where(law[0] < 0.5, -np.log1p(-np.minimum(law[0], 0.5)), -np.log(survival))
    after = np.zeros((*cumulative.shape[:2], targets.shape[-1]), np.int16)
    for knot in range(cumulative.shape[-1]):
        after += cumulative[..., knot, None] < targets
    upper = np.minimum(after, cumulative.shape[-1] - 1)
    (left, right), (low, high), slopes = (
        [np.take_along_axis(values, knot, axis=-1) for knot in (np.maximum(upper - 1, 0), upper)]
        for values in (knots[None], cumulative, law[2] / survival)
    )
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        x = np.nan_to_num((targets - low) / (high - low)).clip(0, 1)
        first, second = (_capped((high - low) / (right - left) / slope) for slope in slopes)
    part = x * x * (3 - 2 * x) + x * (1 - x) * (first * (1 - x) - second * x)
    return np.where(after < cumulative.shape[-1], left + (right - left) * part, np.inf), upper


def pick_causes(
    cif: np.ndarray, after: np.ndarray, uniforms: np.ndarray
) -> Int[np.ndarray, "draws rows targets"]:
    """A cause for each event, in proportion to what the incidences gain in the cell that ends at `after`."""
    high, low = (
        np.take_along_axis(cif, knot[:, :, None], axis=-1) for knot in (after, np.maximum(after - 1, 0))
    )
    gains = np.maximum(high - low * (after > 0)[:, :, None], 0).cumsum(axis=2, dtype=np.float64)
    return (gains[:, :, :-1] < uniforms[:, :, None] * gains[:, :, -1:]).sum(axis=2)


def areas(
    times: Knots, on_grid: Int[np.ndarray, " knots"], horizons: Int[np.ndarray, " horizons"], curves: Curves
) -> Float[np.ndarray, "draws rows causes horizons"]:
    """The area under each incidence up to each horizon. Both index the sorted `times` of the curves."""
    density = select(curves, "incidence")

    def between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        width = (times[:, right] - times[:, left])[None, :, None]
        low, rise = curves.cif[..., left], curves.cif[..., right] - curves.cif[..., left]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            first, second = (_capped(density[..., end] * width / rise) for end in (left, right))
        return width * (low + rise * (0.5 + (first - second) / 12))

    totals = between(np.append(0, on_grid[:-1]), on_grid).cumsum(axis=-1)
    before = np.maximum(np.searchsorted(on_grid, horizons) - 1, 0)
    return totals[..., before] + between(np.minimum(on_grid[before], horizons), horizons)


def _capped(ratio: np.ndarray) -> np.ndarray:
    """A slope over the cell's mean slope. Without a density, as before a landmark, the curve is straight."""
    return np.where(np.isfinite(ratio) & (ratio > 0), np.minimum(ratio, 3), 1)
