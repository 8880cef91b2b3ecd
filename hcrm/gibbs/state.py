"""What the sampler is given, what it updates, and where it starts."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hcrm.model.exposure import RiskSets
from hcrm.model.kernels import KERNELS
from hcrm.model.measures import Seatings
from hcrm.model.priors import Priors
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE, Cohort
from riskrace.sampling.philox import uniforms

#: Follow-up is cut into this many cells, for quadrature and for proposing locations.
CELLS = 64
#: A cause can fill about this many tables at one location, for each slot of capacity.
_TABLES_PER_SLOT = 4
_STARTING_GROUPS = 6
#: The measures live on up to twice the follow-up. The second half is cut into this many cells.
_LATER_CELLS = 16


class Data(NamedTuple):
    """A cohort and its priors, arranged for the sweep.

    Events come in order of time, then padding. Causes count from 0.
    `unknown` is None if every cause is known. A set of coefficients serves one cause, or all.
    `directions` and `curvatures` are the eigenvectors and eigenvalues of a guess at their information.
    """

    priors: Priors
    risk_sets: RiskSets
    times: Float[Array, " events"]
    causes: Int[Array, " events"]
    real: Bool[Array, " events"]
    unknown: Bool[Array, " events"] | None
    design: Float[Array, "events features"]
    edges: Float[Array, " cells+1"]
    nodes: Float[Array, " nodes"]
    node_places: Int[Array, " nodes"]
    node_weights: Float[Array, " nodes"]
    seatings: Seatings
    log_rising: Float[Array, " events+1"]
    directions: Float[Array, "sets features features"]
    curvatures: Float[Array, "sets features"]
    warmup: Int[Array, ""]


class State(NamedTuple):
    """One chain. A slot holds a latent location, or a candidate for one while no event sits there.

    `events` and `tables` are the paper's n and r. `scales` holds the standard normal variate behind each
    set of coefficients' prior scale. `log_steps` has a step size for each kernel parameter and one for the
    coefficients. `fullness` is the largest share of the capacity that was ever needed: at 1 it ran out.
    """

    slots: Int[Array, " events"]
    causes: Int[Array, " events"]
    locations: Float[Array, " slots"]
    events: Float[Array, "causes slots"]
    tables: Float[Array, "causes slots"]
    kernel: Float[Array, " parameters"]
    coefficients: Float[Array, "sets features"]
    scales: Float[Array, " sets"]
    log_steps: Float[Array, " parameters+1"]
    sweeps: Int[Array, ""]
    fullness: Float[Array, ""]


def prepare(
    cohort: Cohort,
    priors: Priors,
    *,
    shared: bool,
    capacity: int,
    warmup: Array | int,
    room: int | None = None,
) -> Data:
    """Arrange a cohort. A caller who knows how many events it has gives the `room` that they need."""
    room = room or cohort.n_rows
    is_event = (cohort.cause != CENSORED) & (cohort.weight > 0)
    rows = jnp.argsort(jnp.where(is_event, cohort.time, jnp.inf))[:room]
    real, times, design = is_event[rows], cohort.time[rows], cohort.design[rows]
    causes = jnp.maximum(cohort.cause[rows] - 1, 0)
    risk_sets = RiskSets.of(cohort)
    edges = follow_up_edges(risk_sets, jnp.where(real, times, jnp.inf))
    widths = jnp.diff(edges)
    nodes = jnp.concatenate([edges[:-1] + widths * (0.5 + side / math.sqrt(12)) for side in (-1, 1)])
    sets = real[None] if shared else real[None] & (causes[None] == jnp.arange(cohort.n_causes)[:, None])
    curvatures, directions = information(cohort, design, sets.astype(float))
    return Data(
        priors=priors,
        risk_sets=risk_sets,
        times=times,
        causes=causes,
        real=real,
        unknown=cohort.cause[rows] == UNKNOWN_CAUSE if "unknown_cause" in cohort.kinds else None,
        design=design,
        edges=edges,
        nodes=nodes,
        node_places=risk_sets.place(nodes),
        node_weights=jnp.tile(widths / 2, 2),
        seatings=priors.leaf.seatings(
            room, 1 << (min(_TABLES_PER_SLOT * capacity, 2 * room) - 1).bit_length()
        ),
        log_rising=priors.root.log_rising(room),
        directions=directions,
        curvatures=curvatures,
        warmup=jnp.asarray(warmup, jnp.int32),
    )


def initial_state(key: PRNGKeyArray, data: Data, kernel: str, n_causes: int, capacity: int) -> State:
    """Cut the events, in order of time, into a few groups at random, with a location just before each."""
    room, count = len(data.times), data.real.sum()
    causes = data.causes
    if data.unknown is not None:
        guesses = n_causes * uniforms(key, (room,), 1, data.times.dtype, stream=1)[0]
        causes = jnp.where(data.unknown, jnp.minimum(guesses.astype(jnp.int32), n_causes - 1), causes)
    groups = max(min(_STARTING_GROUPS, capacity // (2 * n_causes)), 1)
    cuts = uniforms(key, (groups - 1,), 1, data.times.dtype)[0] * count
    group = (cuts[None] < jnp.arange(room)[:, None]).sum(axis=1)
    # Independent measures share no location.
    slots = jnp.where(data.priors.root_discount < 1, group, group * n_causes + causes).astype(jnp.int32)
    events = jnp.zeros((n_causes, capacity)).at[causes, slots].add(data.real.astype(float))
    locations = 0.9 * first_times(data, slots, capacity)
    lags = jnp.where(data.real, data.times - locations[slots], 0)
    guess = {
        "decay": jnp.maximum(count, 1) / (2 * lags.sum() + data.edges[1]),
        "height": 1 / data.edges[-1],
        "bandwidth": lags.max() + data.edges[1],
    }
    parameters = jnp.stack([guess[name] for name in KERNELS[kernel]])
    sets, features = data.curvatures.shape
    return State(
        slots=slots,
        causes=causes,
        locations=locations,
        events=events,
        tables=jnp.minimum(events, 1),
        kernel=parameters * (1 + uniforms(key, parameters.shape, 1, parameters.dtype, stream=2)[0]),
        coefficients=jnp.zeros((sets, features)),
        scales=jnp.zeros(sets),
        log_steps=jnp.full(len(parameters) + 1, -1.0, float),
        sweeps=jnp.zeros((), jnp.int32),
        fullness=jnp.zeros(()),
    )


def first_times(data: Data, slots: Array, capacity: int) -> Float[Array, " slots"]:
    """The time of each slot's first event, or the end of follow-up for an empty slot."""
    return jnp.full(capacity, data.edges[-1]).at[slots].min(jnp.where(data.real, data.times, jnp.inf))


def widened(values: np.ndarray, capacity: int) -> np.ndarray:
    """An array whose last axis runs over slots, with empty slots added."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, capacity - values.shape[-1])])


def extended(edges: Array) -> Array:
    """The edges of follow-up's cells and of the later ones."""
    return jnp.append(edges, edges[-1] * (1 + (jnp.arange(1, _LATER_CELLS + 1) / _LATER_CELLS) ** 2))


def follow_up_edges(risk_sets: RiskSets, event_times: Array, cells: int = CELLS, early: float = 0.0) -> Array:
    """Cells that are short where events are dense and where few remain at risk, and nowhere long.

    With `early`, they are also short among the first few events.
    """
    times = risk_sets.times
    exits = jnp.cumsum(jnp.maximum(risk_sets.signs, 0))
    remaining = exits[-1] - exits[jnp.searchsorted(times, times, side="right") - 1]
    events = jnp.searchsorted(event_times, times, side="right")
    progress = times / times[-1] + 1.5 * events / jnp.maximum(events[-1], 1)
    progress += 0.5 * (1 - jnp.log1p(remaining) / jnp.log1p(exits[-1]))
    if early:
        progress += early * jnp.log1p(events) / jnp.log1p(jnp.maximum(events[-1], 1))
    progress = jnp.append(0, jnp.where(times > 0, progress, 0))
    inner = jnp.interp(jnp.arange(1, cells) / cells * progress[-1], progress, jnp.append(0, times))
    return jnp.concatenate([jnp.zeros(1), inner, times[-1:]])


def information(cohort: Cohort, design: Array, members: Float[Array, "sets events"]) -> tuple[Array, Array]:
    """Decompose the mean of two guesses at Cox's information: from the events' covariates, and from all."""
    sets, features = len(members), design.shape[1]
    if not features:
        return jnp.zeros((sets, 0)), jnp.zeros((sets, 0, 0))

    def scatter(rows: Array, weights: Array) -> Array:
        centred = rows - (weights @ rows / jnp.maximum(weights.sum(), 1))[None]
        return centred.T @ (weights[:, None] * centred)

    overall = scatter(cohort.design, cohort.weight) / cohort.weight.sum()
    information = jax.lax.map(lambda weights: scatter(design, weights) + weights.sum() * overall, members)
    curvatures, directions = jnp.linalg.eigh(information / 2)
    return jnp.maximum(curvatures, 0), directions
