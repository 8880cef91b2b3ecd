"""Joint-distribution test of the classifier's sampler (Geweke, 2004).

As in `experiments.calibration.racing`, independent chains start from the prior and alternate between
simulating a race from the paper's gamma rates and one sweep. The sweep sees the winning class, and takes the
time of the race as its latent time, so that time must keep its law too.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from experiments.calibration.racing import (
    CAUSES,
    FEATURES,
    LIMIT,
    SUBRISKS,
    draw_prior,
    proper_priors,
    statistics,
)
from experiments.common import parser, print_table
from racing.classifier.gibbs import Sweep
from racing.classifier.updates import Chain
from racing.gibbs.state import State, prepare
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.runtime.devices import make_key

ROWS, PADDING = 8, 2
_DESIGN = np.random.default_rng(0).normal(0.3, 1, (ROWS, FEATURES))


def simulate(rng: np.random.Generator, state: State) -> tuple[Chain, np.ndarray]:
    """One race for each draw and row: the state with its log times, and the winning classes."""
    racing = jax.tree.map(np.float64, state.racing)
    scales = racing.coefficients @ np.c_[np.ones(ROWS), _DESIGN].T
    weights = np.broadcast_to(np.exp(racing.log_weights)[..., None], scales.shape)
    with np.errstate(divide="ignore"):  # Gamma(r) is Gamma(r + 1) U^(1 / r), whose log cannot underflow
        log_rates = np.log(rng.gamma(weights + 1)) + np.log(rng.random(scales.shape)) / weights + scales
    by_class = (np.log(rng.exponential(size=scales.shape)) - log_rates).min(2)
    log_times = np.pad(by_class.min(1), [(0, 0), (0, PADDING)]).astype(np.float32)
    zeros = np.zeros(len(log_times), np.float32)
    return Chain.of(state, log_times, zeros + 1, zeros), by_class.argmin(1) + 1


def all_statistics(chain: Chain, classes: np.ndarray) -> pd.DataFrame:
    """Those of the racing sampler, and some that tie the parameters to the classes and the times."""
    log_times, signs = np.arcsinh(chain.log_times[:, :ROWS]), 3 - 2 * classes
    weights = np.exp(np.asarray(chain.racing.log_weights))[..., None]
    scales = np.asarray(chain.racing.coefficients) @ np.c_[np.ones(ROWS), _DESIGN].T
    paces = (weights * scales).sum(2) / weights.sum(2)
    hazards = (weights * np.logaddexp(0, scales + chain.log_times[:, None, None, :ROWS])).sum((1, 2))
    by_row = {
        "time": log_times,
        "time squared": log_times**2,
        "time times pace": log_times * paces.mean(1),
        "survival": np.exp(-hazards),
        "survival squared": np.exp(-2 * hazards),
        "class times lead": signs * (paces[:, 0] - paces[:, 1]),
    }
    return pd.DataFrame(statistics(chain) | {name: x.mean(1) for name, x in by_row.items()}, dtype=float)


@partial(jax.jit, static_argnums=0)
def _sweep_all(
    sweep: Callable, key: PRNGKeyArray, number: Array | int, chains: Chain, classes: Array, priors: Priors
) -> Chain:
    def one(key: PRNGKeyArray, chain: Chain, classes: Array) -> Chain:
        cohort = Cohort.of(_DESIGN, np.ones(ROWS), classes, CAUSES).padded(ROWS + PADDING)
        return sweep(key, chain, prepare(cohort, priors, SUBRISKS))[0]

    keys = jax.random.split(jax.random.fold_in(key, jnp.asarray(number)), len(classes))
    return jax.vmap(one)(keys, chains, classes)


def z_scores(
    sweep: Callable, *, chains: int, sweeps: int, separate: bool = False, pruned: bool = False
) -> pd.Series:
    """For each statistic, its mean along the chains less its mean under the model, in standard errors."""
    rng, key, priors = np.random.default_rng(1), make_key(1), proper_priors(separate)
    reference = all_statistics(*simulate(rng, draw_prior(rng, priors, "fixed", 20 * chains, pruned)))
    state = draw_prior(rng, priors, "fixed", chains, pruned)
    means = 0 * reference[:chains]
    for number in range(sweeps):
        chain, classes = simulate(rng, state)
        state = jax.device_get(_sweep_all(sweep, key, number, chain, classes, priors))
        means += all_statistics(state, classes) / sweeps
    error = np.sqrt(means.var(skipna=False) / chains + reference.var() / len(reference))
    return ((means.mean(skipna=False) - reference.mean()) / error)[reference.var() > 0]


def main(argv: list[str] | None = None) -> None:
    """Print the worst z-score of each variant of the sweep, and fail if one passes the limit."""
    quick = parser(__doc__).parse_args(argv).quick
    cases = [("inverse_gaussian", "pruned"), ("gamma_sum", "separate")][: 1 if quick else 2]
    chains, sweeps = (500, 30) if quick else (2000, 100)
    rows = []
    for method, variant in cases:
        scores = z_scores(Sweep(method), chains=chains, sweeps=sweeps, **{variant: True}).abs().fillna(np.inf)
        rows.append((method, variant, len(scores), scores.idxmax(), round(scores.max(), 2)))
    table = pd.DataFrame(rows, columns=["Pólya-Gamma", "variant", "statistics", "worst", "z"])
    print_table(table)
    if table["z"].max() > LIMIT:
        raise SystemExit(f"A z-score is above {LIMIT}: the sweep does not keep the joint distribution.")


if __name__ == "__main__":
    main()
