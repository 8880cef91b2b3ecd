"""Delegate racing under the default form of its priors, written for NumPyro's NUTS.

It shares the likelihood and the `Priors` of the Gibbs sampler, and nothing else.
"""

import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import NUTS, init_to_median

from racing.model import Racing, log_likelihood
from racing.priors import Priors
from riskrace.cohort import Cohort


@dataclass(frozen=True)
class NutsRun:
    """One chain's draws, along the first axis, and the seconds they took after warm-up."""

    racing: Racing
    seconds: float
    mean_steps: float
    divergences: int


def racing_model(cohort: Cohort, priors: Priors, subrisks: int, shape: str) -> None:
    """The joint density, with slopes and weights non-centred to remove the funnels of their hierarchies."""
    causes, features = cohort.n_causes, cohort.design.shape[1]
    size = (causes, subrisks)

    def normal(name: str, *axes: int) -> jax.Array:
        return jnp.asarray(numpyro.sample(name, distributions.Normal().expand(axes)))

    def gamma(name: str, concentration: jax.typing.ArrayLike, *axes: int) -> jax.Array:
        return jnp.asarray(numpyro.sample(name, distributions.Gamma(jnp.broadcast_to(concentration, axes))))

    spreads = gamma("spread", priors.spread_shape, causes, 1, 1) / priors.spread_shape
    precisions = gamma("precision", priors.precision_shape, causes, 1, features) / (
        priors.precision_rate * spreads
    )
    common = jnp.sqrt(priors.slope_correlation) * normal("common", causes, 1, features)
    slopes = (
        common + jnp.sqrt(1 - priors.slope_correlation) * normal("slope", *size, features)
    ) * precisions**-0.5
    intercepts = priors.intercept_mean + priors.intercept_sd * normal("intercept", *size, 1)

    # Gamma(a) is Gamma(a + 1) U^(1/a), which takes the long left tail of a log weight out of NUTS's way.
    shares = gamma("mass", priors.mass_shape, causes, 1) / (priors.mass_rate * subrisks)
    rates = gamma("rate", priors.rate_shape, causes, 1) / priors.rate_rate
    lowering = jax.scipy.special.log_ndtr(normal("lowering", *size)) / shares
    log_weights = jnp.log(gamma("weight", shares + 1, *size) / rates) + lowering

    axes = {"shared": (1, 1), "per_cause": (causes, 1), "per_subrisk": size}[shape]
    shapes = jnp.broadcast_to(
        priors.shape_median * jnp.exp(priors.shape_log_sd * normal("shape", *axes)), size
    )
    racing = Racing(log_weights, jnp.concatenate([intercepts, slopes], axis=-1), shapes)
    numpyro.deterministic("racing", racing)  # type: ignore[arg-type]
    numpyro.factor("cohort", log_likelihood(racing, cohort).sum())


def run_nuts(cohort: Cohort, priors: Priors, subrisks: int, shape: str, warmup: int, draws: int) -> NutsRun:
    """Run one chain with NumPyro's default adaptation. The clock starts after compilation and warm-up."""
    kernel = NUTS(lambda: racing_model(cohort, priors, subrisks, shape), init_strategy=init_to_median)
    state = jax.jit(lambda key: kernel.init(key, warmup))(jax.random.key(0))
    advance = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    for _ in range(warmup):
        state = advance(state)
    jax.block_until_ready(state)
    started, states = time.perf_counter(), []
    for _ in range(draws):
        state = jax.block_until_ready(advance(state))
        states.append(state)
    seconds = time.perf_counter() - started
    chain = jax.tree.map(lambda *leaves: np.stack(leaves), *[(s.z, s.num_steps, s.diverging) for s in states])
    racing = jax.jit(jax.vmap(kernel.postprocess_fn((), {})))(chain[0])["racing"]
    return NutsRun(racing, seconds, float(chain[1].mean()), int(chain[2].sum()))
