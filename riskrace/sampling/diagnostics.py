"""Rank-normalised R-hat, and bulk and tail effective sample sizes (Vehtari et al., 2021).

All take draws with axes (chains, draws, ...), in NumPy on the host or in JAX under a trace. They give NaN
for a quantity that never changes, and for chains too short to judge.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

_LEAST_DRAWS = 8
#: From so many chains on, those that can share `_NESTS` starts.
MANY_CHAINS, _NESTS = 32, 4


def nests(chains: int) -> int:
    """How many different starts so many chains have. Neighbours share one."""
    return _NESTS if chains >= MANY_CHAINS and chains % _NESTS == 0 else chains


def rhat(draws: Any, starts: int | None = None) -> Any:
    """The larger of the split R-hats of the ranks and of the ranks folded about the median.

    If the chains share fewer `starts`, it is the nested R-hat (Margossian et al., 2024), which compares
    those from one start with the others and so suits short chains.
    """

    def measure(halves: Any) -> Any:
        xp = halves.__array_namespace__()
        folded = abs(halves - xp.median(halves, axis=(0, 1), keepdims=True))
        return xp.fmax(*(_scale_reduction(nested(_normal_scores(one))) for one in (halves, folded)))

    def nested(halves: Any) -> Any:
        return halves.reshape(2 * (starts or len(halves) // 2), -1, *halves.shape[2:])

    return _on_split_chains(measure, draws)


def ess(draws: Any) -> Any:
    """The bulk effective sample size: that of the ranks of split chains."""
    return _on_split_chains(lambda halves: _effective_size(_normal_scores(halves)), draws)


def tail_ess(draws: Any) -> Any:
    """The smaller of the effective sample sizes of the 5% and the 95% quantile."""

    def measure(halves: Any) -> Any:
        xp = halves.__array_namespace__()
        bounds = xp.quantile(halves, xp.asarray([0.05, 0.95]), axis=(0, 1), keepdims=True)
        return xp.fmin(*(_effective_size((halves <= bound).astype(halves.dtype)) for bound in bounds))

    return _on_split_chains(measure, draws)


def mcse(draws: Any) -> Any:
    """The Monte Carlo standard error of the mean."""
    return _on_split_chains(lambda halves: halves.std(axis=(0, 1)) / _effective_size(halves) ** 0.5, draws)


def _variances(draws: Any) -> tuple[Any, Any]:
    """The variance within chains, and the estimate that also counts the variance between them."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _scale_reduction(draws: Any) -> Any:
    within, pooled = _variances(draws)
    return (pooled / within) ** 0.5


def _effective_size(draws: Any) -> Any:
    """By Geyer's initial monotone sequence. This spares a fit the import of NumPyro or blackjax."""
    xp, (chains, length), (within, pooled) = draws.__array_namespace__(), draws.shape[:2], _variances(draws)
    covariances = _autocovariances(draws - draws.mean(axis=1, keepdims=True))[1 : length - length % 2]
    correlations = xp.concatenate(
        [xp.ones_like(within)[None], 1 - (within[None] - covariances) / pooled[None]]
    )
    pairs = xp.maximum(correlations[::2] + correlations[1::2], 0)
    pairs = np.minimum.accumulate(pairs) if xp is np else jax.lax.cummin(pairs)
    return chains * length / xp.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(chains * length).item())


def _autocovariances(centred: Any) -> Any:
    """The mean over chains, at each lag."""
    length = centred.shape[1]
    if isinstance(centred, np.ndarray):
        power = abs(np.fft.rfft(centred, 2 * length, axis=1)) ** 2
        return np.fft.irfft(power.mean(axis=0), axis=0)[:length] / length
    # On a CPU, XLA's FFT waits for the pool that runs it, so programs side by side can wait for ever.
    later = partial(jax.lax.dynamic_slice_in_dim, jnp.concatenate([centred, 0 * centred], axis=1), axis=1)
    return jax.lax.map(lambda lag: (centred * later(lag, length)).mean(axis=(0, 1)), jnp.arange(length))


def _on_split_chains(measure: Callable[[Any], Any], draws: Any) -> Any:
    xp: Any = jnp if isinstance(draws, jax.core.Tracer) else np
    draws, half = xp.asarray(draws, float), np.shape(draws)[1] // 2
    if draws.shape[1] < _LEAST_DRAWS or draws.size == 0:
        return xp.full(draws.shape[2:], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = measure(xp.concatenate([draws[:, :half], draws[:, -half:]]))
        return xp.where(xp.ptp(draws, axis=(0, 1)) > 0, values, np.nan)


def _normal_scores(draws: Any) -> Any:
    pooled, traced = draws.reshape(draws.shape[0] * draws.shape[1], -1), isinstance(draws, jax.Array)
    ranks = jax.vmap(_ranks, 1, 1)(pooled) if traced else stats.rankdata(pooled, axis=0)
    normal = jax.scipy.special if traced else special
    return normal.ndtri((ranks - 0.375) / (len(pooled) + 0.25)).reshape(draws.shape)


def _ranks(values: Any) -> Any:
    """JAX's own `rankdata` fails under `jax.shard_map`."""
    search = partial(jnp.searchsorted, jnp.sort(values, stable=False), values)
    return (search(side="left") + search(side="right") + 1).astype(values.dtype) / 2
