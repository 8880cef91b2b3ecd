"""blackjax's No-U-Turn sampler (Hoffman and Gelman, 2014) on the closed-form likelihood.

It moves in the coordinates of `racing.mode.density`, whitened at the mode, and starts near there. The
precisions of the slopes and the rate of the weights are integrated out.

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
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.linalg import block_diag

from racing.gibbs.hidden_times import completed
from racing.gibbs.schedule import Samples
from racing.gibbs.state import Data, Hidden, Room, prepare, room_for_hidden
from racing.mode.causes import Form, Modes, causes_at, causes_of, find_modes, racing_of
from racing.mode.density import Cause, Point, geometry
from racing.mode.search import Mode
from racing.model.likelihood import ABSENT, Racing, log_likelihood
from racing.model.pointwise import expected_events, total_log_likelihood
from racing.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.numerics import select_tree, softplus
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import expect_sweeps, run_chains
from riskrace.sampling.lengths import Lengths
from riskrace.sampling.scan import keep_info
from riskrace.sampling.stopping import draw_until

_FIRST_STEP = 0.05
#: At its wall a ceiling loses this share of its speed, so that a trajectory does not diverge there.
_BRAKE = 0.97
#: The stages of warm-up: the step size adapts; the mass matrix does too; a window ends; warm-up ends.
_FAST, _SLOW, _WINDOW_END, _LAST, _FIXED = range(5)


class Position(NamedTuple):
    """Deviations from the mode; the logs of each cause's mass and two spreads; and any hidden times."""

    deviations: Float[Array, " free"]
    scales: Float[Array, "causes 3"]
    waits: Float[Array, " hidden"]


class Target(NamedTuple):
    """What all chains share. `stages` has one entry for each step of warm-up, and then `_FIXED`.

    `causes` are those that the search saw, and `axes` lead from the deviations to all their points.
    A ceiling that the data do not need has a flat posterior, which ends at one of the `walls`.
    """

    data: Data
    acceptance: float
    stages: Int[Array, " steps"]
    causes: Cause
    modes: Mode
    axes: Float[Array, "free causes values"]
    walls: Float[Array, " causes"]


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

    shape: str = eqx.field(static=True)
    bent: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, chain: Chain, target: Target) -> tuple[Chain, Record]:
        point, info = blackjax.nuts.build_kernel()(
            key,
            chain.point,
            partial(self.log_density, target),
            jnp.exp(chain.step_size.log_step_size),
            chain.mass.inverse_mass_matrix,
        )
        record = Record(self.racing(target, point.position)[0], info.is_divergent, info.num_integration_steps)
        return _adapted(chain._replace(point=point), target, info.acceptance_rate), record

    def racing(self, target: Target, position: Position) -> tuple[Racing, Array]:
        """The parameters at a position, and its log prior density."""
        priors = target.data.priors

        def of_cause(mode: Mode, step: Array, scales: Array, wall: Array) -> tuple[Point, Array, Array]:
            point, (mass, *spreads) = mode.point.like(mode.point.flat + step), jnp.exp(scales)
            beyond = wall - point.log_ceiling
            point = point._replace(log_ceiling=point.log_ceiling + _BRAKE * softplus(beyond))
            count, cause = mode.active.sum(dtype=step.dtype), mode.cause(target.causes, self.shape)
            sharers = target.modes.active.sum(dtype=step.dtype) if self.shape == "shared" else cause.sharers
            cause = cause._replace(share=mass / count, spreads=spreads, sharers=sharers)
            value = cause(point)[0]
            slopes = jnp.array([point.coefficients.shape[1] - 1, point.log_ratios.shape[1]])
            scaled = (
                gammaln(priors.rate_shape + mass)
                - count * gammaln(mass / count)
                - count / 2 * slopes @ scales[1:]
            )
            scaled += priors.mass_shape * scales[0] - priors.mass_rate * mass
            scaled += priors.spread_shape * (scales[1:] - jnp.exp(scales[1:])).sum()
            scaled += jnp.log1p(-_BRAKE * jax.nn.sigmoid(beyond)).sum()
            return point, value.log_weights, cause.prior(point)[0] + value.of_weights + scaled

        steps = jnp.tensordot(position.deviations, target.axes, 1)
        points, log_weights, prior = jax.vmap(of_cause)(target.modes, steps, position.scales, target.walls)
        racing = racing_of(points, log_weights, target.modes.active, target.modes.sharpness, self.bent)
        return replace(racing, log_weights=jnp.maximum(racing.log_weights, ABSENT)), prior.sum()

    def log_density(self, target: Target, position: Position) -> Array:
        """The log posterior, up to a constant."""
        (racing, prior), data = self.racing(target, position), target.data
        if data.hidden is None or not len(position.waits):
            return prior + log_likelihood(racing, data.cohort).sum()
        log_waits, jacobian = _log_waits(position.waits, data.hidden, data.cohort.n_rows)
        return prior + jacobian + completed(data, log_waits).log_likelihood(racing)

    def start(self, key: PRNGKeyArray, target: Target) -> Chain:
        """Scatter a chain about the mode."""
        hidden, causes = target.data.hidden, target.data.cohort.n_causes
        sizes = len(target.axes), (causes, 3), 0 if hidden is None or causes == 1 else len(hidden.rows)
        origin, unravel = ravel_pytree(Position._make(map(jnp.zeros, sizes)))
        position = unravel(jax.random.uniform(key, origin.shape, origin.dtype, -1, 1))
        point = blackjax.nuts.init(position, partial(self.log_density, target))
        step_size = dual_averaging_adaptation(target.acceptance)[0](_FIRST_STEP)
        return Chain(point, step_size, mass_matrix_adaptation(True)[0](len(origin)), jnp.int32(0))


def sample_nuts(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    form: Form,
    acceptance: float,
    lengths: Lengths,
    converged: Callable[[Samples], bool],
    checkpoints: Checkpoints = NO_CHECKPOINTS,
) -> Samples:
    """Run the chains, with a trajectory for a sweep. `events` are expected numbers of wins."""
    started, (modes, bent) = time.monotonic(), find_modes(cohort, priors, form)
    kernel, layout = Nuts(form.shape, bent), _layout(cohort, priors, Modes(modes, bent), form.shape)
    hidden, cohort = room_for_hidden(cohort), cohort.padded(bucket(cohort.n_rows))
    data, causes = _prepare(cohort, priors, bent, hidden)
    target = Target(
        data, float(acceptance), *jax.device_put((_stages(lengths.warmup), causes, modes, *layout))
    )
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
            "subrisks": modes.active.sum(axis=(1, 2)).tolist(),
            "divergences": int(kept.divergent.sum()),
            "gradients_per_draw": float(kept.gradients.mean()),
        }
        totals = total_log_likelihood(kept.racing, cohort)
        log_weights: Any = np.where(modes.active[..., 0], kept.racing.log_weights, -np.inf)
        return Samples(
            replace(kept.racing, log_weights=log_weights),
            totals,
            expected_events(kept.racing, cohort),
            info | facts,
        )

    with expect_sweeps(
        lengths.warmup + lengths.draws * lengths.thin if lengths.max_seconds is None else None
    ):
        run("warm-up", lengths.warmup, np.inf, 1)
        kept, facts = draw_until(lambda kept: converged(samples(kept)), run, lengths, started)
    return samples(kept, **facts)


def _layout(cohort: Cohort, priors: Priors, modes: Modes, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """Independent directions of about one posterior deviation each, and the walls."""
    causes = causes_at(jax.device_get(cohort), priors, modes, shape)
    found = [geometry(cause, [mode.point], shape) for cause, mode in causes]
    whiten, along, precisions = map(np.stack, zip(*found, strict=True))
    shared = along.reshape(1, -1) / np.sqrt(precisions.sum() + 1) * (shape == "shared")
    _, lengths, axes = np.linalg.svd(np.r_[block_diag(*whiten), shared], full_matrices=False)
    last = np.array([cause.period.log_time.max(where=cause.events > 0, initial=-30) for cause, _ in causes])
    far = (modes.each.point.log_ceiling > last[:, None] + 0.5).any(axis=1)
    return (lengths[:, None] * axes)[lengths > 1e-6 * lengths[0]].reshape(-1, *along.shape), np.where(
        far, last, -30
    )


def _log_waits(waits: Array, hidden: Hidden, n_rows: int) -> tuple[Array, Array]:
    """Map a flat parameter into each window. Also the log of the Jacobian. Padding is standard normal."""
    real, free = hidden.rows < n_rows, hidden.anchors + waits
    log_widths = jnp.log(jnp.where(real, hidden.cohort.upper - hidden.cohort.time, 1))
    log_waits = free - softplus(free - log_widths)
    return log_waits, jnp.where(real, 2 * log_waits - free, -(waits**2) / 2).sum()


@partial(jax.jit, static_argnums=(2, 3))
def _prepare(
    cohort: Cohort, priors: Priors, bent: tuple[int, ...], hidden: Room | None
) -> tuple[Data, Cause]:
    data = prepare(cohort, priors, 1, hidden)
    causes = causes_of(cohort, data.priors, bent)
    data = replace(data, products=None, splines=causes.splines if bent else None)
    return data, causes._replace(events=causes.events[0])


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
