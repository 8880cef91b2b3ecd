"""Rank-normalised R-hat, and bulk and tail effective sample sizes (Vehtari et al., 2021), on the host.

All take draws with axes (chains, draws, ...). They give NaN for a quantity that never changes, and for
chains too short to judge.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

_LEAST_DRAWS = 8


def rhat(draws: np.ndarray) -> np.ndarray:
    """The larger of the split R-hats of the ranks and of the ranks folded about the median."""

    def measure(halves: np.ndarray) -> np.ndarray:
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(_scale_reduction(_normal_scores(halves)), _scale_reduction(_normal_scores(folded)))

    return _on_split_chains(measure, draws)


def ess(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size: that of the ranks of split chains."""
    return _on_split_chains(lambda halves: _effective_size(_normal_scores(halves)), draws)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller of the effective sample sizes of the 5% and the 95% quantile."""

    def measure(halves: np.ndarray) -> np.ndarray:
        low, high = (halves <= bound for bound in np.quantile(halves, [0.05, 0.95], axis=(0, 1)))
        return np.fmin(_effective_size(1.0 * low), _effective_size(1.0 * high))

    return _on_split_chains(measure, draws)


def mcse(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return _on_split_chains(lambda halves: halves.std(axis=(0, 1)) / np.sqrt(_effective_size(halves)), draws)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate that also counts the variance between them."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _scale_reduction(draws: np.ndarray) -> np.ndarray:
    within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence. This spares a fit the import of NumPyro or blackjax."""
    (chains, length), (within, pooled) = draws.shape[:2], _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft((abs(spectrum) ** 2).mean(axis=0), axis=0)[: length - length % 2] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0), axis=0)
    return chains * length / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(chains * length))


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
