"""From the components of a fit to the sub-risks that the data establish.

Two components with the same shape and coefficients are one sub-risk with the sum of their weights, so a
posterior is free to split a sub-risk, and does. Here aligned components are pooled again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from racing.model.likelihood import Racing
from racing.subrisks.alignment import MAIN_SHARE, event_shares, traits_of

#: A cause has m sub-risks if, with this probability, m components each win `MAIN_SHARE` and `LEAST_EVENTS`.
CONFIDENCE = 0.9
LEAST_EVENTS = 5
#: Closer than this many standard deviations, two sub-risks differ by no more than aligning noise makes them.
_LEAST_SEPARATION = 1.5
#: The least standard deviation of a trait, so that a point estimate's near twins count as one.
_LEAST_SPREAD = 0.05

Draws = Float[np.ndarray, " draws"]


class Subrisk(NamedTuple):
    """Draws of one sub-risk on the model's scale, NaN where it is absent. `number` counts from 1."""

    cause: int
    number: int
    components: list[int]
    share: Draws
    weight: Draws
    shape: Draws
    coefficients: Float[np.ndarray, "draws terms"]
    log_ratios: Float[np.ndarray, "draws features"] | None


def subrisks_of(draws: Racing, events: np.ndarray, counted: slice = slice(None)) -> list[Subrisk]:
    """The sub-risks of each cause, the busiest first. The draws `counted` decide how many there are."""
    traits, shares, found = traits_of(draws), event_shares(events), []
    for cause, count in enumerate(established(events[counted])):
        for number, members in enumerate(_groups(traits[:, cause], events[:, cause], count), 1):
            own = (slice(None), cause, members)
            log_weights = np.asarray(draws.log_weights[own], np.float64)
            parts = _parts(events[own], log_weights)
            # Twins win events in proportion to their weights, so each term is then the log of their sum.
            with np.errstate(divide="ignore", invalid="ignore"):
                log_weight = np.where(parts == 0, 0, parts * (log_weights - np.log(parts))).sum(axis=1)
            found.append(
                Subrisk(
                    cause,
                    number,
                    members,
                    shares[own].sum(axis=1, dtype=np.float64),
                    np.nan_to_num(np.exp(log_weight)),
                    (parts * draws.shapes[own]).sum(axis=1),
                    (parts[..., None] * draws.coefficients[own]).sum(axis=1),
                    None
                    if draws.log_ratios is None
                    else (parts[..., None] * draws.log_ratios[own]).sum(axis=1),
                )
            )
    return found


def established(events: Float[np.ndarray, "draws causes components"]) -> Int[np.ndarray, " causes"]:
    """How many components of each cause the posterior cannot do without."""
    return np.maximum((support(events) >= CONFIDENCE).sum(axis=-1), 1)


def support(events: Float[np.ndarray, "draws causes components"]) -> Float[np.ndarray, "causes components"]:
    """The probability that a cause has at least one busy component, at least two, and so on."""
    busy = (event_shares(events) >= MAIN_SHARE) & (events >= LEAST_EVENTS)
    return (busy.sum(axis=-1, keepdims=True) > np.arange(events.shape[-1])).mean(axis=0)


def _parts(events: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Each component's part in a sub-risk: its wins, or its weight in a draw where none has a win."""
    with np.errstate(invalid="ignore"):
        parts = np.where(events.any(axis=1, keepdims=True), events, softmax(log_weights, axis=1))
        return parts / parts.sum(axis=1, keepdims=True)


def _groups(traits: np.ndarray, events: np.ndarray, count: int) -> list[list[int]]:
    """Join components by Ward's rule until `count` groups are left, and then those that overlap."""
    groups = [[component] for component in range(events.shape[1])]
    while count > 1 and len(groups) > 1:
        wins = np.stack([events[:, group].sum(axis=1) for group in groups], axis=1)[..., None] + 1e-12
        means = np.stack([(events[:, g, None] * traits[:, g]).sum(axis=1) for g in groups], axis=1) / wins
        centres = (wins * means).sum(axis=0) / wins.sum(axis=0)
        variances = (wins * np.square(means - centres)).sum(axis=0) / wins.sum(axis=0) + _LEAST_SPREAD**2
        distances = (np.square(centres[:, None] - centres) / (variances[:, None] + variances)).sum(axis=-1)
        np.fill_diagonal(distances, np.inf)
        if len(groups) > count:
            sizes = wins.mean(axis=0)
            distances *= sizes * sizes.T / (sizes + sizes.T)
        elif distances.min() >= _LEAST_SEPARATION**2:
            return sorted(map(sorted, groups), key=lambda group: -events[:, group].sum())
        first, second = sorted(divmod(int(distances.argmin()), len(groups)))
        groups[first] += groups.pop(second)
    return [list(range(events.shape[1]))]
