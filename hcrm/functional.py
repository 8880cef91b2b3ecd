"""Mixture hazards as pure functions of arrays, for your own ``jit``, ``vmap`` and ``scan``.

Nothing is scaled here. The default priors suit standardised covariates, and event times near 1.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
from blackjax.base import SamplingAlgorithm
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.gibbs.posterior import draw_measures, keep_latent
from hcrm.gibbs.state import State, extended, initial_state, prepare
from hcrm.gibbs.sweep import Sweep
from hcrm.model.curves import Draw, measure_curves
from hcrm.model.kernels import KERNELS
from hcrm.model.priors import Priors
from riskrace.arrays import checked, cohort_of, over_draws, two_word_key
from riskrace.errors import InputError, check_choice, check_integer
from riskrace.numerics import varying
from riskrace.runtime.devices import precise
from riskrace.sampling.philox import shifted

__all__ = ["cumulative_incidence", "gibbs"]


class Position(eqx.Module):
    """A draw of the measures, the edges of the cells that hold them, and the name of their kernel."""

    draw: Draw
    edges: Array
    kernel: str = eqx.field(static=True)


class Chain(NamedTuple):
    """The state of the marginal sampler, and the measures drawn given it."""

    position: Position
    latent: State


class Info(NamedTuple):
    """How many latent locations are in use, and whether the capacity has sufficed in every step so far."""

    locations: Array
    ok: Array


@precise
def gibbs(
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    *,
    entry: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    unknown_causes: bool = False,
    priors: Priors | None = None,
    kernel: str = "ornstein_uhlenbeck",
    coefficients: str = "per_cause",
    capacity: int = 64,
    warmup: int = 500,
) -> SamplingAlgorithm:
    """The Gibbs sampler: ``init(key)`` gives a state, and ``step(key, state)`` the next and a record.

    ``state.position.draw`` has the ``coefficients``, the ``kernel`` parameters, the ``atoms`` and their
    ``masses``. The record counts the ``locations``, and is ``ok`` for as long as `capacity` has sufficed.

    Parameters
    ----------
    x, time, cause, causes, entry, weight, unknown_causes
        As for `racing.functional.gibbs`.
    priors, kernel, coefficients
        As for `hcrm.MixtureHazards`. The numbers of a `Priors` may be traced.
    capacity : int
        The room for latent locations. Arrays cannot grow under a trace, so check ``ok``.
    warmup : int
        The steps during which step sizes adapt. Discard at least these.
    """
    check_choice("kernel", kernel, KERNELS)
    check_choice("coefficients", coefficients, ("per_cause", "shared"))
    cohort = cohort_of(x, time, cause, causes, entry, None, weight, unknown_causes)
    check_integer("capacity", capacity, causes + 1)
    data = prepare(
        cohort, priors or Priors(), shared=coefficients == "shared", capacity=capacity, warmup=warmup
    )

    def completed(key: PRNGKeyArray, state: State) -> Chain:
        record = jax.tree.map(lambda leaf: leaf[None], keep_latent(state, None))
        draws = draw_measures(shifted(two_word_key(key), 16, 1), record, data, kernel)
        return Chain(Position(jax.tree.map(lambda leaf: leaf[0], draws), extended(data.edges), kernel), state)

    def init(key: PRNGKeyArray) -> Chain:
        return varying(completed(key, initial_state(two_word_key(key), data, kernel, causes, capacity)))

    def step(key: PRNGKeyArray, chain: Chain) -> tuple[Chain, Info]:
        state, _ = Sweep(kernel)(two_word_key(key), chain.latent, data)
        return varying(completed(key, state)), Info(state.events.any(axis=0).sum(), state.fullness < 1)

    return SamplingAlgorithm(precise(init), precise(step))  # type: ignore[arg-type]


@precise
def cumulative_incidence(
    position: Position, x: ArrayLike, times: ArrayLike
) -> Float[Array, "*draws rows causes times"]:
    """The probability of each cause by each time. A position's leading axes come first."""
    if not isinstance(position, Position):
        raise InputError(f"position must be state.position, not {type(position).__name__}.")
    design = checked("x", x, ("rows", position.draw.coefficients.shape[-1]))
    times = checked("times", times, ("times",))

    def of_draw(one: Position) -> Array:
        draws = jax.tree.map(lambda leaf: leaf[None], one.draw)
        return measure_curves(draws, one.edges, design, times, kernel=one.kernel).cif[0]

    return over_draws(partial(jax.lax.map, of_draw), position, position.edges.shape[:-1])
