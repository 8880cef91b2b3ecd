"""Putting like sub-risks in the same place in every draw, since their labels switch."""

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from racing.model.likelihood import Racing

_ALIGNMENT_ROUNDS = 3
#: The share of its cause's events that a sub-risk must win to be described on its own.
MAIN_SHARE = 0.05


def alignment(
    draws: Racing, events: Float[np.ndarray, "draws causes subrisks"]
) -> Int[np.ndarray, "draws causes subrisks"]:
    """The order of each draw's sub-risks that gives like ones the same place, the busiest first.

    Sub-risks start ranked by the events they win. They are then matched, a few times over, to the mean shape
    and coefficients of each place, with weight in proportion to those events.
    """
    traits = traits_of(draws)
    order = np.argsort(-events, axis=-1, kind="stable")
    for cause in range(events.shape[1]):
        won, own, places = events[:, cause], traits[:, cause], order[:, cause]
        for _ in range(_ALIGNMENT_ROUNDS):
            weights = np.take_along_axis(won, places, axis=1)[..., None] + 1e-9
            centres = (weights * np.take_along_axis(own, places[..., None], axis=1)).sum(0) / weights.sum(0)
            distances = np.square(centres).sum(axis=1)[:, None] - 2 * centres @ own.transpose(0, 2, 1)
            costs = won[:, None] * (distances + np.square(own).sum(axis=2)[:, None] - np.log(weights.mean(0)))
            places = np.array([linear_sum_assignment(cost)[1] for cost in costs])
        busiest = np.argsort(-np.take_along_axis(won, places, axis=1).mean(axis=0), kind="stable")
        order[:, cause] = places[:, busiest]
    return order


def traits_of(draws: Racing) -> Float[np.ndarray, "draws causes subrisks traits"]:
    """What tells sub-risks apart: the log shape, the intercept and the slopes."""
    traits = np.concatenate([np.log(draws.shapes)[..., None], draws.coefficients], axis=-1)
    if draws.log_ratios is not None:  # where the odds are small, the data see only the sum
        traits[..., 2:] += draws.log_ratios
    traits[..., 1] /= np.maximum(draws.shapes, 1)  # a steep sub-risk's intercept would outweigh all else
    return traits


def event_shares(
    events: Float[np.ndarray, "draws causes subrisks"],
) -> Float[np.ndarray, "draws causes subrisks"]:
    """The share of its cause's events that each sub-risk wins."""
    return events / np.maximum(events.sum(axis=-1, keepdims=True), 1)
