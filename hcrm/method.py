"""A whole fit by either sampler as a pure function, and the choices and starts that the drivers share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray

from hcrm.blocked import state as blocked
from hcrm.blocked.sweep import Sweep as BlockedSweep
from hcrm.gibbs import state as marginal
from hcrm.gibbs.posterior import Latent, draw_measures, keep_latent
from hcrm.gibbs.sweep import Sweep as MarginalSweep
from hcrm.model.curves import Draw, expected_curves, measure_curves
from hcrm.model.density import MOST_DISCOUNT
from hcrm.model.kernels import KERNELS
from hcrm.model.priors import Priors
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.errors import InputError, check_choice, check_integer
from riskrace.numerics import merge_chains
from riskrace.pure import Inferred, Method
from riskrace.sampling.lengths import Lengths, check_lengths
from riskrace.sampling.scan import Keep, Step, scan_chain

MOST_CAPACITY, _MOST_CELLS = 1024, 2048
#: Up to this many events, the marginal sampler converges sooner.
_MARGINAL_EVENTS = 500
#: The warm-up and the thinning. By default blocked chains are shorter, most of all those that can go on.
LENGTHS, _FIRST_BLOCKED, _PURE_BLOCKED = (500, 4), (200, 1), (250, 2)


@dataclass(frozen=True)
class Plan:
    """The structure of a model and the length of its chains.

    `capacity` is the marginal sampler's number of slots at first, and `cells` is for the blocked sampler.
    """

    kernel: str
    shared: bool
    capacity: int
    cells: int
    lengths: Lengths
    blocked: bool = False


@dataclass(frozen=True)
class Choices:
    """The settings of `hcrm.MixtureHazards` that decide a `Plan`, whatever the cohort."""

    settings: tuple[tuple[str, Any], ...]
    only_marginal: str | None
    independent: bool

    @classmethod
    def of(cls, settings: Mapping[str, Any], priors: Priors) -> "Choices":
        """Refuses wrong values. Traced priors are taken to suit either sampler."""
        check_choice("model.kernel", settings["kernel"], KERNELS)
        check_choice("model.coefficients", settings["coefficients"], ("per_cause", "shared"))
        check_choice("model.estimate", settings["estimate"], ("auto", "closed_form", "draws"))
        if settings["capacity"] is not None:
            check_integer("model.capacity", settings["capacity"], 2, MOST_CAPACITY)
        check_lengths(settings)
        check_choice("model.sampler", settings["sampler"], ("auto", "blocked", "marginal"))
        check_integer("model.cells", settings["cells"], 2, _MOST_CELLS)
        if settings["cells"] % 2:
            raise InputError(f"model.cells must be even, not {settings['cells']}.")
        leaf, root = (
            0 if isinstance(x, jax.core.Tracer) else float(x) for x in (priors.discount, priors.root_discount)
        )
        reasons = {
            "model.sampler=marginal": settings["sampler"] == "marginal",
            f"A discount above {MOST_DISCOUNT}": max(leaf, root * (root < 1)) > MOST_DISCOUNT,
            "model.estimate=closed_form": settings["estimate"] == "closed_form",
        }
        reason = next(filter(reasons.get, reasons), None)
        if reason and settings["sampler"] == "blocked":
            raise InputError(f"{reason} needs model.sampler=marginal.")
        names = "kernel", "coefficients", "estimate", "capacity", "sampler", "cells", *Lengths._fields
        return cls(tuple((name, settings[name]) for name in names), reason, root == 1)

    def check_outcomes(self, kinds: frozenset[str]) -> None:
        if self.only_marginal and kinds & {"interval", "unknown_time"}:
            raise InputError(
                f"{self.only_marginal} rules out interval-censored events and unknown times. Leave it out."
            )

    def plan(self, cohort: Cohort, events: int | None = None) -> Plan:
        """A trace cannot count its `events`, and goes by the rows."""
        self.check_outcomes(cohort.kinds)
        own, small = dict(self.settings), (cohort.n_rows if events is None else events) <= _MARGINAL_EVENTS
        blocked = not self.only_marginal and (own["sampler"] == "blocked" or cohort.hides_times or not small)
        first = LENGTHS if not blocked else _PURE_BLOCKED if events is None else _FIRST_BLOCKED
        capacity = own["capacity"] or (128 if self.independent else 64)
        capacity = max(
            capacity, (cohort.n_causes + 1) * self.independent
        )  # each cause starts with a location
        shared, lengths = own["coefficients"] == "shared", Lengths.of(own, LENGTHS, first)
        return Plan(own["kernel"], shared, capacity, own["cells"], lengths, blocked)

    def closed_form(self, features: int) -> bool:
        """Whether the estimate is the closed form, where the sampler gives one."""
        estimate = dict(self.settings)["estimate"]
        return estimate == "closed_form" or (estimate == "auto" and not features)


class Position(eqx.Module):
    """Draws of the measures, the edges of the cells that hold them, and the name of their kernel."""

    draw: Draw
    edges: Array
    kernel: str = eqx.field(static=True)


class Mixture(Method):
    """Arrays cannot grow under a trace, so a fit is not ``ok`` if the marginal sampler ran out of room."""

    priors: Priors
    choices: Choices = eqx.field(static=True)

    def infer(self, key: PRNGKeyArray, cohort: Cohort) -> Inferred:
        plan = self.choices.plan(cohort)
        lengths, ok = plan.lengths, True
        if plan.blocked:
            started = start_blocked(key, cohort, self.priors, plan)
            draws = _scanned(BlockedSweep(plan.kernel), blocked.keep_draw, *started, lengths)[1]
            edges = started[2].edges[::2]
        else:
            data = marginal.prepare(
                cohort, self.priors, shared=plan.shared, capacity=plan.capacity, warmup=lengths.warmup
            )
            keys, states, key = start_marginal(
                key, data, plan.kernel, cohort.n_causes, plan.capacity, lengths.chains
            )
            states, kept = _scanned(MarginalSweep(plan.kernel), keep_latent, keys, states, data, lengths)
            (draws, edges), ok = with_measures(key, kept, data, plan.kernel), (states.fullness < 1).all()
        position = Position(draws, edges, plan.kernel)
        return Inferred(position, ok, self.judged(position, cohort, draws.coefficients, lengths.chains))

    def curves(self, position: Position, design: Array, times: Array) -> tuple[Curves, Curves | None]:  # type: ignore[override]
        draws, edges, kernel = position.draw, position.edges, position.kernel
        point = None
        if draws.rates is not None and self.choices.closed_form(design.shape[1]):
            means = jax.lax.map(
                lambda row: expected_curves(draws, edges, self.priors, row, times, kernel=kernel), design
            )
            point = Curves(*(part[None] for part in means))
        return measure_curves(draws, edges, design, times, kernel=kernel), point


def start_blocked(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, plan: Plan
) -> tuple[PRNGKeyArray, blocked.State, blocked.Data]:
    """The key and the first state of each chain, and their data."""
    return _start_blocked(
        key, cohort, priors, plan.lengths.warmup, plan.kernel, plan.shared, plan.cells, plan.lengths.chains
    )


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _start_blocked(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    warmup: int,
    kernel: str,
    shared: bool,
    cells: int,
    chains: int,
) -> tuple[PRNGKeyArray, blocked.State, blocked.Data]:
    data = blocked.prepare(cohort, priors, shared=shared, warmup=warmup, cells=cells)
    start_keys, keys = jax.random.split(key, (2, chains))
    return keys, jax.vmap(lambda key: blocked.initial_state(key, data, kernel))(start_keys), data


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def start_marginal(
    key: PRNGKeyArray, data: marginal.Data, kernel: str, n_causes: int, capacity: int, chains: int
) -> tuple[PRNGKeyArray, marginal.State, PRNGKeyArray]:
    start_keys, keys, draw_keys = jax.random.split(key, (3, chains))
    states = jax.vmap(lambda key: marginal.initial_state(key, data, kernel, n_causes, capacity))(start_keys)
    return keys, states, draw_keys[0]


@partial(jax.jit, static_argnums=3)
def with_measures(key: PRNGKeyArray, records: Latent, data: marginal.Data, kernel: str) -> tuple[Draw, Array]:
    return draw_measures(key, records, data, kernel), marginal.extended(data.edges)


def _scanned(
    sweep: Step, keep: Keep, keys: PRNGKeyArray, states: Any, data: Any, lengths: Lengths
) -> tuple[Any, Any]:
    """The last states, and the records of one chain after another."""
    # Warm-up is rounded up to whole records and dropped, so that one loop, compiled once, does it all.
    dropped = -(-lengths.warmup // lengths.thin)
    run = partial(scan_chain, sweep, name="sampling", draws=dropped + lengths.draws, thin=lengths.thin)
    states, kept = jax.vmap(lambda key, state: run(key, state, data, keep=keep))(keys, states)
    return states, merge_chains(jax.tree.map(lambda leaf: leaf[:, dropped:], kept))
