"""Probabilities of subtypes and classes for many draws and rows, in bounded memory."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from racing.classifier.model import LEAST_PROBABILITY, draw_probabilities
from racing.model.likelihood import Racing, take
from riskrace.numerics import padded_range
from riskrace.runtime.progress import progress_bar

_BLOCK_VALUES = 1 << 23
_FEW_ROWS, _MANY_ROWS = 64, 512
#: A CPU takes draws in batches of one size, so that their number causes no compilation.
_CPU_DRAWS = 25

Chances = Float[np.ndarray, "draws rows classes subtypes"]


def blocks(draws: Racing, design: np.ndarray, on_cpu: bool) -> Iterator[tuple[slice, Chances]]:
    """Yield some rows, and the probability that each subtype wins them under each draw."""
    n_draws, n_rows = len(draws.shapes), len(design)
    room = max(_BLOCK_VALUES // draws.shapes.size, 1)
    height = min(1 << (room.bit_length() - 1), _MANY_ROWS if n_rows > 8 * _MANY_ROWS else _FEW_ROWS)
    together = n_draws == 1 or not on_cpu
    size = n_draws if together else _CPU_DRAWS
    batches = [
        jax.device_put(take(draws, padded_range(first, size, n_draws))) for first in range(0, n_draws, size)
    ]
    with progress_bar(n_rows, "row", "predicting") as bar:
        for top in range(0, n_rows, height):
            count = min(height, n_rows - top)
            rows = jax.device_put(design[padded_range(top, height, n_rows)])
            parts = [draw_probabilities(batch, rows, together=together) for batch in batches]
            yield slice(top, top + count), np.moveaxis(np.concatenate(parts)[:n_draws, ..., :count], -1, 1)
            bar.update(count)


def all_at_once(draws: Racing, design: np.ndarray, on_cpu: bool) -> Chances:
    """`blocks` joined, for few draws or few rows."""
    return np.concatenate([chances for _, chances in blocks(draws, design, on_cpu)], axis=1)


def by_class(chances: Chances) -> Float[np.ndarray, "draws rows classes"]:
    """The probabilities of the classes: never 0, and with a sum of one to double precision."""
    totals = chances.sum(-1, dtype=np.float64) + LEAST_PROBABILITY
    return totals / totals.sum(-1, keepdims=True)
