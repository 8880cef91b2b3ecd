"""Rank-normalised R-hat and bulk effective sample size (Vehtari et al., 2021), on the host.

Both take draws with axes (chains, draws, ...). They give NaN for a quantity that never changes, and for
chains too short to judge.
"""

from collections.abc import Callable

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

_LEAST_DRAWS = 8


def rhat(draws: np.ndarray) -> np.ndarray:
    """The larger of the split R-hats of the ranks and of the ranks folded about the median."""

    def measure(halves: np.ndarray) -> np.ndarray:
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(gelman_rubin(_normal_scores(halves)), gelman_rubin(_normal_scores(folded)))

    return _on_split_chains(measure, draws)


def ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the ranks of split chains."""

    def measure(halves: np.ndarray) -> np.ndarray:
        total = halves.shape[0] * halves.shape[1]
        autocorrelation_time = total / effective_sample_size(_normal_scores(halves), bias=True)
        return total / np.maximum(autocorrelation_time, 1 / np.log10(total))

    return _on_split_chains(measure, draws)


def _on_split_chains(measure: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    draws = np.asarray(draws, np.float64)
    if draws.shape[1] < _LEAST_DRAWS or draws.size == 0:
        return np.full(draws.shape[2:], np.nan)
    half = draws.shape[1] // 2
    with np.errstate(divide="ignore", invalid="ignore"):
        values = measure(np.concatenate([draws[:, :half], draws[:, -half:]]))
        return np.where(np.ptp(draws, axis=(0, 1)) > 0, values, np.nan)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    pooled = draws.reshape(-1, *draws.shape[2:])
    return ndtri((rankdata(pooled, axis=0) - 0.375) / (len(pooled) + 0.25)).reshape(draws.shape)
