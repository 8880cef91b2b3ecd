"""What the blocked sampler is given, what it updates, and where it starts.

Time is cut into cells. A cell's mass sits at its middle, and the likelihood sees each hazard's mean over a
cell. So the data enter through the events and the exposure of each cause in each cell.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hcrm.gibbs.state import extended, follow_up_edges, information
from hcrm.model.curves import Draw
from hcrm.model.density import MassDensity
from hcrm.model.exposure import RiskSets
from hcrm.model.kernels import KERNELS, Kernel
from hcrm.model.priors import Priors
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE, Cohort
from riskrace.sampling.philox import uniforms

CELLS = 128
#: The share of the cells that is spread over the log of the number of events, for hazards that start high.
_EARLY = 0.4

ByCell = Float[Array, "causes cells"]


class Moments(NamedTuple):
    """A time for each row, as its cell and the share of that cell which lies before it."""

    cells: Int[Array, " rows"]
    shares: Float[Array, " rows"]

    @classmethod
    def of(cls, edges: Array, times: Array) -> "Moments":
        cells = jnp.searchsorted(edges[1:-1], times).astype(jnp.int32)
        widths = jnp.diff(edges)[cells]
        return cls(cells, jnp.clip((times - edges[cells]) / jnp.where(widths > 0, widths, 1), 0, 1))

    def followed(self, values: Float[Array, "sets rows"], size: int) -> Float[Array, "sets cells"]:
        """Over each of `size` cells, the mean sum of the values of the rows whose time is still to come."""
        both = jnp.concatenate([values, values * self.shares[None]])
        whole, part = jnp.split(jax.ops.segment_sum(both.T, self.cells, size, mode="promise_in_bounds").T, 2)
        return jnp.pad(jax.lax.cumsum(whole[:, 1:], axis=1, reverse=True), ((0, 0), (0, 1))) + part


class Exits(NamedTuple):
    """When and how each row ends, with the events in each cell and the sums of their covariates."""

    moments: Moments
    causes: Int[Array, " rows"]
    counts: ByCell
    totals: Float[Array, "sets features"]


class Data(NamedTuple):
    """A cohort and its priors, arranged for the sweep. Causes count from 0.

    `events` is 1 for a row with an event. A hidden time lies between `lower` and `upper`. What the cohort
    does not need is None. `directions` and `curvatures` are as for the marginal sampler.
    """

    priors: Priors
    leaf_density: MassDensity
    root_density: MassDensity
    edges: Float[Array, " cells+1"]
    design: Float[Array, "features rows"]
    weights: Float[Array, " rows"]
    events: Float[Array, " rows"]
    exits: Exits
    entries: Moments | None
    unknown: Bool[Array, " rows"] | None
    hidden: Bool[Array, " rows"] | None
    lower: Moments | None
    upper: Moments | None
    directions: Float[Array, "sets features features"]
    curvatures: Float[Array, "sets features"]
    warmup: Int[Array, ""]

    def at_risk(self, exits: Exits, risks: Float[Array, "sets rows"]) -> Float[Array, "sets cells"]:
        """The mean sum of the relative risks in each cell. It is linear in them."""
        total = exits.moments.followed(risks, len(self.edges) - 1)
        return total if self.entries is None else total - self.entries.followed(risks, len(self.edges) - 1)

    def risks(self, coefficients: Float[Array, "sets features"]) -> Float[Array, "sets rows"]:
        """The relative risk of each row, and 0 for padding."""
        return self.weights[None] * jnp.exp(coefficients @ self.design)

    def ending(self, moments: Moments, causes: Array) -> Exits:
        """The exits of rows that end at these moments, by these causes if they have an event."""
        return _exits(
            moments, causes, self.events, self.design, self.exits.counts.shape, len(self.curvatures)
        )


class State(NamedTuple):
    """One chain: the masses of each cause and of the root, and the parameters.

    `seated` counts the events that were last allocated to each mass. `exits` is None unless the cohort hides
    times or causes. `log_steps` has the step sizes of the masses and of the coefficients.
    """

    masses: ByCell
    root: Float[Array, " cells"]
    concentration: Float[Array, ""]
    kernel: Float[Array, " parameters"]
    coefficients: Float[Array, "sets features"]
    scales: Float[Array, " sets"]
    seated: ByCell
    exits: Exits | None
    log_steps: Float[Array, " 2"]
    sweeps: Int[Array, ""]


def prepare(cohort: Cohort, priors: Priors, *, shared: bool, warmup: Array | int, cells: int = CELLS) -> Data:
    """Arrange a cohort on `cells` cells of follow-up, and some more that reach twice as far."""
    is_event, bounded = (cohort.cause != CENSORED) & (cohort.weight > 0), jnp.isfinite(cohort.upper)
    known = jnp.where(bounded, cohort.upper, cohort.time)
    known = jnp.where((known * cohort.weight).any(), known, 1)
    guesses = jnp.where(
        cohort.hidden, (cohort.time + jnp.where(bounded, known, known.max())) / 2, cohort.time
    )
    timed = jnp.sort(jnp.where(is_event & bounded, guesses, jnp.inf))
    edges = extended(follow_up_edges(RiskSets.of(replace(cohort, time=known)), timed, cells, _EARLY))
    unknown, events = cohort.cause == UNKNOWN_CAUSE, is_event.astype(float)
    causes = jnp.where(
        unknown,
        jnp.arange(cohort.n_rows, dtype=jnp.int32) % cohort.n_causes,
        jnp.maximum(cohort.cause - 1, 0),
    )
    sets = 1 if shared else cohort.n_causes
    members = events[None] * (causes[None] % sets == jnp.arange(sets)[:, None])
    curvatures, directions = information(cohort, cohort.design, members)
    shape, hides = (cohort.n_causes, len(edges) - 1), cohort.hides_times
    return Data(
        priors=priors,
        leaf_density=MassDensity.of(priors.leaf),
        root_density=MassDensity.of(priors.root),
        edges=edges,
        design=cohort.design.T,
        weights=cohort.weight,
        events=events,
        exits=_exits(Moments.of(edges, guesses), causes, events, cohort.design.T, shape, sets),
        entries=Moments.of(edges, cohort.entry) if cohort.kinds & {"delayed_entry", "time_varying"} else None,
        unknown=unknown if "unknown_cause" in cohort.kinds else None,
        hidden=cohort.hidden if hides else None,
        lower=Moments.of(edges, cohort.time) if hides else None,
        upper=Moments.of(edges, cohort.upper) if hides else None,
        directions=directions,
        curvatures=curvatures,
        warmup=jnp.asarray(warmup, jnp.int32),
    )


def initial_state(key: PRNGKeyArray, data: Data, kernel: str) -> State:
    """Give each cell about the mass that would explain its own events, under a kernel of short reach."""
    (sets, features), counts = data.curvatures.shape, data.exits.counts
    typical = data.edges[len(data.edges) // 3]
    guess = {"decay": 1 / typical, "height": 1 / data.edges[-1], "bandwidth": typical}
    parameters = jnp.stack([guess[name] for name in KERNELS[kernel]])
    parameters *= 1 + uniforms(key, parameters.shape, 1, parameters.dtype)[0]
    exposure = data.at_risk(data.exits, data.weights[None]) @ spread(Kernel(kernel, parameters), data.edges)
    scatter = 0.5 + uniforms(key, counts.shape, 1, counts.dtype, stream=1)[0]
    masses = scatter * (counts + 0.1) / (1 + jnp.maximum(exposure, 0))
    return State(
        masses=masses,
        root=(masses**data.priors.discount).mean(axis=0) / 4,
        concentration=counts.shape[1] / (4 * data.edges[-1]),
        kernel=parameters,
        coefficients=jnp.zeros((sets, features)),
        scales=jnp.zeros(sets),
        seated=counts,
        exits=None if data.hidden is None and data.unknown is None else data.exits,
        log_steps=jnp.full(2, -1.0, float),
        sweeps=jnp.zeros((), jnp.int32),
    )


def spread(kernel: Kernel, edges: Array) -> Float[Array, "cells atoms"]:
    """The integral over each cell of the kernel that starts at the middle of each."""
    widths, numbers = jnp.diff(edges), jnp.arange(len(edges) - 1)
    lags = jnp.maximum(edges[:-1, None] - middles(edges)[None], 0)
    later, same = numbers[:, None] > numbers[None], numbers[:, None] == numbers[None]
    areas = jnp.where(
        later, kernel.area(widths)[:, None], jnp.where(same, kernel.area(widths / 2)[:, None], 0)
    )
    if kernel.bounded:
        areas = jnp.clip(kernel.bandwidth - lags, 0, areas)
    return kernel.height * areas * kernel.remaining(lags)


def middles(edges: Array) -> Float[Array, " cells"]:
    """Where the cells' masses sit."""
    return (edges[:-1] + edges[1:]) / 2


def keep_draw(state: State, atoms: Array) -> Draw:
    """The record of a sweep. It has no tables and no rates, which only the closed forms need."""
    absent: Any = None
    parameters = state.kernel, state.coefficients, state.concentration
    return Draw(state.seated, absent, *parameters, atoms, absent, absent, state.masses)


def _exits(
    moments: Moments, causes: Array, events: Array, design: Array, shape: tuple[int, ...], sets: int
) -> Exits:
    members = events[None] * (causes[None] % sets == jnp.arange(sets)[:, None])
    return Exits(moments, causes, jnp.zeros(shape).at[causes, moments.cells].add(events), members @ design.T)
