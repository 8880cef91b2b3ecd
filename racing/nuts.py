"""The No-U-Turn sampler of blackjax on the closed-form likelihood.

With several causes an event at a hidden time has no closed form. Its time is then one more parameter, which
makes a gradient far cheaper than a quadrature does.

The adaptation is part of a chain's state, so that the chain driver can show progress and resume in warm-up.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro import distributions
from numpyro.infer.util import constrain_fn, potential_energy

from racing.distribution import racing_prior
from racing.gibbs.hidden_times import completed
from racing.gibbs.schedule import Samples
from racing.gibbs.state import Data, Hidden, Room, prepare, room_for_hidden
from racing.model.likelihood import Racing, log_likelihood
from racing.model.pointwise import expected_events, total_log_likelihood
from racing.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.numerics import select_tree, softplus
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import expect_sweeps, keep_info, run_chains
from riskrace.sampling.stopping import Lengths, draw_until

_FIRST_STEP = 0.05
#: The stages of warm-up: the step size adapts; the mass matrix does too; a window ends; warm-up ends.
_FAST, _SLOW, _WINDOW_END, _LAST, _FIXED = range(5)

Position = dict[str, Array]


class Target(NamedTuple):
    """What all chains share. `stages` has one entry for each step of warm-up, and then `_FIXED`."""

    data: Data
    acceptance: float
    stages: Int[Array, " steps"]


class Chain(NamedTuple):
    """The states of blackjax's kernel and of its two adaptations, and the number of steps taken."""

    point: Any
    step_size: Any
    mass: Any
    steps: Int[Array, ""]


class Record(NamedTuple):
    """A draw, and how the trajectory to it went."""

    racing: Racing
    divergent: Array
    gradients: Array


class Nuts(eqx.Module):
    """The Markov kernel ``step(key, chain, target) -> (chain, record)`` for one chain, un-jitted."""

    max_subrisks: int = eqx.field(static=True)
    shape: str = eqx.field(static=True)
    plateau: bool = eqx.field(static=True, default=False)

    def __call__(self, key: PRNGKeyArray, chain: Chain, target: Target) -> tuple[Chain, Record]:
        point, info = blackjax.nuts.build_kernel()(
            key,
            chain.point,
            partial(self.log_density, target),
            jnp.exp(chain.step_size.log_step_size),
            chain.mass.inverse_mass_matrix,
        )
        sites = constrain_fn(self.model, (target,), {}, point.position, return_deterministic=True)
        record = Record(sites["racing"], info.is_divergent, info.num_integration_steps)
        return _adapted(chain._replace(point=point), target, info.acceptance_rate), record

    def model(self, target: Target) -> None:
        """The joint density, as a NumPyro model."""
        data, cohort = target.data, target.data.cohort
        racing = racing_prior(
            cohort.n_causes,
            cohort.design.shape[1],
            max_subrisks=self.max_subrisks,
            shape=self.shape,
            priors=data.priors,
            plateau=self.plateau,
        )
        numpyro.deterministic("racing", racing)  # type: ignore[arg-type]
        if data.hidden is None or cohort.n_causes == 1:
            numpyro.factor("cohort", log_likelihood(racing, cohort).sum())
        else:
            log_waits = _sample_log_waits(data.hidden, cohort.n_rows)
            numpyro.factor("cohort", completed(data, log_waits).log_likelihood(racing))

    def log_density(self, target: Target, position: Position) -> Array:
        """Of unconstrained values of the model's sites."""
        return -potential_energy(self.model, (target,), {}, position)

    def start(self, key: PRNGKeyArray, target: Target) -> Chain:
        """Scatter a chain about the origin of the unconstrained space."""

        def latent_sites() -> Position:
            sites = numpyro.handlers.trace(numpyro.handlers.seed(self.model, 0)).get_trace(target)
            latent = (site for site in sites.values() if site["type"] == "sample" and not site["is_observed"])
            return {site["name"]: site["value"] for site in latent}

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(latent_sites))
        origin, unravel = ravel_pytree(zeros)
        position = unravel(jax.random.uniform(key, origin.shape, origin.dtype, -0.3, 0.3))
        point = blackjax.nuts.init(position, partial(self.log_density, target))
        step_size = dual_averaging_adaptation(target.acceptance)[0](_FIRST_STEP)
        return Chain(point, step_size, mass_matrix_adaptation(True)[0](len(origin)), jnp.int32(0))


def sample_nuts(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    kernel: Nuts,
    acceptance: float,
    lengths: Lengths,
    converged: Callable[[Samples], bool],
    checkpoints: Checkpoints = NO_CHECKPOINTS,
) -> Samples:
    """Run the chains, with a trajectory for a sweep. `events` are expected numbers of wins."""
    started = time.monotonic()
    hidden, cohort = room_for_hidden(cohort), cohort.padded(bucket(cohort.n_rows))
    data = _prepare(cohort, priors, kernel.max_subrisks, hidden)
    target = Target(data, float(acceptance), jnp.asarray(_stages(lengths.warmup)))
    keys, states = _start(kernel, key, target, lengths.chains)

    def run(name: str, thin: int, deadline: float, draws: int = lengths.draws) -> Record:
        nonlocal states
        states, kept = run_chains(
            kernel,
            keys,
            states,
            target,
            name=name,
            draws=draws,
            thin=thin,
            keep=keep_info,
            checkpoints=checkpoints,
            deadline=deadline,
        )
        return kept

    def samples(kept: Record, **facts: Any) -> Samples:
        info = {
            "subrisks": [kernel.max_subrisks] * cohort.n_causes,
            "divergences": int(kept.divergent.sum()),
            "gradients_per_draw": float(kept.gradients.mean()),
        }
        totals = total_log_likelihood(kept.racing, cohort)
        return Samples(kept.racing, totals, expected_events(kept.racing, cohort), info | facts)

    with expect_sweeps(
        lengths.warmup + lengths.draws * lengths.thin if lengths.max_seconds is None else None
    ):
        run("warm-up", lengths.warmup, np.inf, 1)
        kept, facts = draw_until(lambda kept: converged(samples(kept)), run, lengths, started)
    return samples(kept, **facts)


def _sample_log_waits(hidden: Hidden, n_rows: int) -> Array:
    """Map a flat parameter into each window, and add the log of the Jacobian. Padding is standard normal."""
    real = hidden.rows < n_rows
    free = hidden.anchors + numpyro.sample("waits", distributions.Normal(0 * hidden.anchors).mask(~real))
    log_widths = jnp.log(jnp.where(real, hidden.cohort.upper - hidden.cohort.time, 1))
    log_waits = free - softplus(free - log_widths)
    numpyro.factor("jacobian", jnp.where(real, 2 * log_waits - free, 0).sum())
    return log_waits


@partial(jax.jit, static_argnums=(2, 3))
def _prepare(cohort: Cohort, priors: Priors, max_subrisks: int, hidden: Room | None) -> Data:
    return replace(prepare(cohort, priors, max_subrisks, hidden), products=None)


@partial(jax.jit, static_argnums=(0, 3))
def _start(kernel: Nuts, key: PRNGKeyArray, target: Target, chains: int) -> tuple[PRNGKeyArray, Chain]:
    start_keys, keys = jax.random.split(key, (2, chains))
    return keys, jax.vmap(lambda key: kernel.start(key, target))(start_keys)


def _stages(warmup: int) -> np.ndarray:
    """Stan's schedule of windows."""
    stages = np.full(warmup + 1, _FIXED, np.int32)
    if warmup:
        stages[:-1] = np.asarray(build_schedule(warmup)).sum(axis=1)
        stages[-2] = _LAST
    return stages


def _adapted(chain: Chain, target: Target, acceptance: Array) -> Chain:
    restart, learn_step, settled = dual_averaging_adaptation(target.acceptance)
    _, learn_mass, close_window = mass_matrix_adaptation(True)
    stage = target.stages[jnp.minimum(chain.steps, len(target.stages) - 1)]

    step_size = select_tree(stage != _FIXED, learn_step(chain.step_size, acceptance), chain.step_size)
    step_size = select_tree((stage == _WINDOW_END) | (stage == _LAST), restart(settled(step_size)), step_size)
    mass = select_tree(
        (stage == _SLOW) | (stage == _WINDOW_END), learn_mass(chain.mass, chain.point.position), chain.mass
    )
    return Chain(
        chain.point, step_size, select_tree(stage == _WINDOW_END, close_window(mass), mass), chain.steps + 1
    )
