"""The compiled programs: steps of an optimiser over a block of batches, and the log-likelihood of its rows.

Each device works on its own places of a batch, with its own copy of the parameters. One sum of the gradient
in each step is all that passes between them.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from riskrace.errors import InputError, check_choice
from riskrace.optimise.problem import Point, Problem
from riskrace.sampling.philox import shifted
from riskrace.streaming.batches import LAYOUT, Block, Packing
from riskrace.streaming.hosts import AXIS

T = TypeVar("T")

#: A gradient is clipped to this many times the running mean of the norm.
_CLIP = 4.0


class Optimiser(eqx.Module):
    """An optax transformation, and the learning rate at which its updates are taken as they are."""

    rule: optax.GradientTransformation = eqx.field(static=True)
    unit: float = 1.0

    @classmethod
    def of(cls, setting: Any, learning_rate: float = 1.0) -> "Optimiser":
        """From ``inference.optimiser``. A transformation has a rate of its own, which is cut as ours is."""
        found = cls(_named(setting)) if isinstance(setting, str) else cls(setting, learning_rate)
        try:
            jax.eval_shape(
                lambda x: x + found.rule.update(x, found.rule.init(x), x)[0], np.ones(2, np.float32)
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"inference.optimiser must be an optax optimiser that needs only gradients, such as adam, "
                f"rmsprop or lion, not {setting!r}."
            ) from error
        return found


@cache
def _named(name: str) -> Any:
    """Adam's memory is shorter than usual, since a gradient shrinks fast. None for what is no optimiser."""
    made = {key: one for key, one in vars(optax).items() if getattr(one, "__module__", "").endswith(".alias")}
    check_choice("inference.optimiser", name, sorted(made))
    with suppress(TypeError):
        return made[name](learning_rate=1.0, **{"b2": 0.99, "eps": 1e-12} if name == "adam" else {})


ADAM = Optimiser(_named("adam"))


class Walk(NamedTuple):
    """The optimiser's position and memory. `mean` averages the last `averaged` positions."""

    values: Any
    moments: Any
    norm: Any
    mean: Any
    averaged: Any
    skipped: Any

    @classmethod
    def at(cls, values: np.ndarray, optimiser: Optimiser = ADAM) -> "Walk":
        count, moments = np.zeros((), np.int32), jax.device_get(jax.jit(optimiser.rule.init)(values))
        return cls(values, moments, np.zeros((), values.dtype), values, count, count)


class StepRange(NamedTuple):
    """The steps numbered `start` to `stop`, of which step s takes batch ``(s + offset) % period``.

    `prior_weight` is the share of the table that a batch holds.
    """

    start: int
    stop: int
    offset: int
    period: int
    rate: float
    prior_weight: float
    seed: int
    optimiser: Optimiser = ADAM


def on_each_device(program: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``program(packing, block, ...)`` as a function of ``(mesh, packing, block, ...)``.

    The program sees one device's places of the block, and must give the same result on every device.
    """

    def sharded(mesh: Mesh, packing: Packing, block: Block, *others: Any) -> Any:
        layout = (LAYOUT, *[PartitionSpec()] * len(others))
        return jax.shard_map(
            partial(program, packing), mesh=mesh, in_specs=layout, out_specs=PartitionSpec(), check_vma=False
        )(block, *others)

    sharded.__name__, sharded.__doc__ = program.__name__, program.__doc__
    return jax.jit(sharded, static_argnums=(0, 1))


def step_key(seed: int) -> PRNGKeyArray:
    """This device's key. Seeding a Philox key does not compile in a program for several devices."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), jax.lax.axis_index(AXIS))


def fold_batches(
    body: Callable[[Array, T, Array], T], state: T, block: Block, start: int, stop: int, *cycle: int
) -> T:
    """``state = body(number, state, batch)`` for each number. A `cycle` is an offset and a period.

    A batch is fetched one turn early. Otherwise XLA fuses its indexing into the likelihood's kernels, and
    fails to vectorise them.
    """
    offset, period = cycle or (0, len(block))

    def turn(number: Array, carry: tuple[T, Array]) -> tuple[T, Array]:
        return body(number, *carry), block[(number + 1 + offset) % period]

    return jax.lax.fori_loop(start, stop, turn, (state, block[(start + offset) % period]))[0]


@on_each_device
def advance(
    packing: Packing, block: Block, problem: Problem, active: Array, walk: Walk, steps: StepRange
) -> Walk:
    """Take some steps. One whose gradient is not finite is skipped and counted."""
    key = step_key(steps.seed)

    def loss(values: Array, number: Array, batch: Array) -> Array:
        (rows, weights), point = packing.unpack(batch), Point(values, active)
        fit = problem.surrogate(point, rows, shifted(key, number, 0)) @ weights
        return -fit - problem.log_prior(point) * (steps.prior_weight / jax.lax.axis_size(AXIS))

    def step(number: Array, walk: Walk, batch: Array) -> Walk:
        gradient = jax.lax.psum(jax.grad(loss)(walk.values, number, batch), AXIS)
        norm = jnp.linalg.norm(gradient)
        finite = jnp.isfinite(norm)
        usual = jnp.where(finite & (walk.norm == 0), norm, walk.norm)
        kept = jnp.where(finite, jnp.minimum(norm, _CLIP * usual), usual)
        gradient = jnp.where(finite & (norm > 0), gradient * (kept / norm), 0)
        rows = batch.shape[1] * jax.lax.axis_size(AXIS)
        change, moments = steps.optimiser.rule.update(gradient / rows, walk.moments, walk.values)
        values = walk.values + steps.rate / steps.optimiser.unit * change  # type: ignore[operator]
        mean = walk.mean + (values - walk.mean) / (walk.averaged + 1)
        return Walk(
            values, moments, 0.9 * usual + 0.1 * kept, mean, walk.averaged + 1, walk.skipped + ~finite
        )

    return fold_batches(step, walk, block, steps.start, steps.stop, steps.offset, steps.period)


@on_each_device
def evaluate(
    packing: Packing, block: Block, problem: Problem, point: Point, start: int, stop: int
) -> tuple[Float[Array, "batches places"], Float[Array, ""]]:
    """The weighted log-likelihoods of the batches from `start` to `stop`, 0 for the others; and the prior."""

    def one(number: Array, values: Array, batch: Array) -> Array:
        rows, weights = packing.unpack(batch)
        return values.at[number].set(problem.log_likelihood(point, rows) * weights)

    values = fold_batches(one, jnp.zeros_like(block[:, 0]), block, start, stop)
    return jax.lax.all_gather(values, AXIS, axis=1, tiled=True), problem.log_prior(point)
