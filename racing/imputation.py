"""The posterior of the causes and the times that the data leave unknown."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from racing.draws import stored_racing, stored_rows
from racing.model.intervals import invert, window_panels
from racing.model.likelihood import Racing, race_of, window_of, winner_probabilities
from riskrace.cohort import UNKNOWN_CAUSE, Cohort
from riskrace.prediction.predictor import Predictor
from riskrace.runtime.progress import progress_bar

_BLOCK_ROWS = 64


def imputed_table(model: Predictor, X: Any, y: Any, level: float, max_draws: int | None) -> pd.DataFrame:
    """A line for each event with an unknown part, and each cause that it may have."""
    frame, outcomes = model.read(X, y)
    cohort, kept = jax.device_get(
        model.cohort(model.terms.typical(model.terms.design(frame)), outcomes).merged()
    )
    unknown = np.flatnonzero(cohort.hidden | (cohort.cause == UNKNOWN_CAUSE))
    draws = model.chosen_draws(max_draws)
    racing = stored_racing(model, stored_rows(model, draws if len(draws) else None))
    levels = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    probabilities, times = unknown_outcomes(racing, cohort.take(unknown), levels)
    rows = np.flatnonzero(outcomes.used)[kept[unknown]]
    known = outcomes.cause[rows, None]
    event, cause = np.nonzero((known == UNKNOWN_CAUSE) | (known == np.arange(1, len(model.causes) + 1)))
    row = rows[event]
    times = np.clip(times[event, cause].T * model.time_scale, outcomes.time[row], outcomes.upper[row])
    table = {"row": row, "cause": pd.Index(model.causes)[cause], "probability": probabilities[event, cause]}
    return pd.DataFrame(table | dict(zip(("time", "lower", "upper"), times, strict=True)))


def unknown_outcomes(
    draws: Racing, cohort: Cohort, levels: np.ndarray
) -> tuple[Float[np.ndarray, "rows causes"], Float[np.ndarray, "rows causes levels"]]:
    """For rows that end in an event: the probability of each cause, and quantiles of the time given it."""
    host = jax.device_get(cohort)
    probabilities = np.empty((host.n_rows, host.n_causes))
    times = np.tile(np.asarray(host.time, np.float64)[:, None, None], (1, host.n_causes, len(levels)))
    seen = replace(host, kinds=host.kinds - {"interval", "unknown_time"})
    with progress_bar(host.n_rows, "row", "imputing") as bar:
        for hidden in (False, True):
            chosen = np.flatnonzero(host.hidden == hidden)
            for first in range(0, len(chosen), _BLOCK_ROWS):
                rows = chosen[first : first + _BLOCK_ROWS]
                block, count = np.resize(rows, _BLOCK_ROWS), len(rows)
                if hidden:
                    shares, log_waits = jax.device_get(_hidden_outcomes(draws, host.take(block), levels))
                    with np.errstate(over="ignore"):
                        times[rows] += np.exp(log_waits[:count].astype(np.float64))
                else:
                    shares = np.asarray(_seen_causes(draws, seen.take(block)))
                probabilities[rows] = shares[:count]
                bar.update(count)
    return probabilities / probabilities.sum(axis=1, keepdims=True), times


@jax.jit
def _seen_causes(draws: Racing, cohort: Cohort) -> Float[Array, "rows causes"]:
    return jax.lax.map(lambda racing: winner_probabilities(racing, cohort).sum(1), draws).mean(0).T


@jax.jit
def _hidden_outcomes(draws: Racing, cohort: Cohort, levels: Array) -> tuple[Array, Array]:
    """One row at a time, with the draws in the place of rows. Quantiles are those of the mixture of draws."""

    def of_row(number: Array) -> tuple[Array, Array]:
        race = jax.vmap(race_of, (0, None), -1)(draws, cohort.design[number][None])
        copies = cohort.take(jnp.full(len(draws.shapes), number))
        panels = window_panels(*window_of(jax.tree.map(lambda leaf: leaf[:, :, 0], race), copies))
        shares = panels.masses.sum(1).mean(1)
        low, high = (jnp.full_like(shares, end) for end in (panels.log_waits.min(), panels.log_waits.max()))

        def quantile(level: Array) -> Array:
            return invert(lambda wait: panels.distribution(wait[:, None]).mean(1), level * shares, low, high)

        return shares, jax.vmap(quantile, out_axes=1)(levels)

    return jax.lax.map(of_row, jnp.arange(cohort.n_rows))
