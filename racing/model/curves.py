"""Survival, hazard and cumulative incidence for many draws, rows and times.

Survival and hazard are closed forms, and `racing.model.panels` integrates the incidences. `curves` drives it
under jit, for accelerators and whole studies. `host_curves` drives it with NumPy, which compiles nothing and
can drop each lane as it finishes, and so is quicker on a CPU.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from racing.model import panels
from racing.model.likelihood import Racing
from racing.model.panels import LaneRace, Node
from riskrace.curves import Curves
from riskrace.numerics import varying

#: Pairs of a draw and a row that march together on a CPU, few enough to stay in its cache.
CPU_LANES = 2048
#: On the host, the sub-risks of all the lanes that march together.
_HOST_SUBRISKS = 1 << 17
#: How many times the usual error a rough panel may have.
_ROUGH_SLACK = 50.0
#: Finished lanes are dropped once no more than this share is still marching.
_STILL_MARCHING = 0.7


def curves(
    draws: Racing,
    design: Float[Array, "rows features"],
    times: Float[Array, "*rows times"],
    entry: Float[Array, " rows"] | None = None,
    landmark: Float[Array, " rows"] | None = None,
    *,
    lanes: int | None = CPU_LANES,
) -> Curves:
    """The curves of rows that draw their rates at `entry`, under each of `draws`.

    With a `landmark`, which needs an `entry` that is no later, the rows are known to be event-free by then.
    Nothing happens to a row before either. `times` are shared, or each row's own. `lanes` bounds the pairs of
    a draw and a row that are worked on at once; None takes them all, as suits an accelerator.
    """
    n_draws, n_rows = draws.shapes.shape[0], design.shape[0]
    n_batches = 1 if lanes is None else -(-n_draws // max(lanes // n_rows, 1))
    size = -(-n_draws // n_batches)

    def split(leaf: Array) -> Array:
        widths = [(0, n_batches * size - n_draws)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge").reshape(n_batches, size, *leaf.shape[1:])

    batch = partial(_batch_curves, jax.vmap, _incidence, design, times, entry, landmark)
    parts = jax.lax.map(batch, jax.tree.map(split, draws))
    return Curves(*(part.reshape(-1, *part.shape[2:])[:n_draws] for part in parts))


def host_curves(
    draws: Racing,
    design: np.ndarray,
    times: np.ndarray,
    entry: np.ndarray | None = None,
    landmark: np.ndarray | None = None,
    *,
    rough: bool = False,
) -> Curves:
    """`curves` on NumPy arrays, in JAX's current precision. `rough` ones are good to about 0.001."""
    incidence = partial(_host_incidence, _ROUGH_SLACK if rough else 1.0)
    dtype = jax.dtypes.canonicalize_dtype(float)
    times = np.broadcast_to(times, (len(design), np.shape(times)[-1]))
    draws, by_row = jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype), (draws, (design, times, entry, landmark))
    )
    n_draws, n_causes, n_subrisks = draws.shapes.shape
    shape = (n_draws, len(design), n_causes, times.shape[1])
    result = Curves(np.empty(shape[:2] + shape[3:], dtype), np.empty(shape, dtype), np.empty(shape, dtype))
    lanes = max(_HOST_SUBRISKS // (n_causes * n_subrisks), 1)
    height = max(min(len(design), lanes), 1)

    for first, top in product(range(0, n_draws, lanes // height), range(0, len(design), height)):
        some, rows = slice(first, first + lanes // height), slice(top, top + height)
        arguments = (*jax.tree.map(itemgetter(rows), by_row), jax.tree.map(itemgetter(some), draws))
        with np.errstate(all="ignore"):
            for whole, part in zip(result, _batch_curves(_each, incidence, *arguments), strict=True):
                whole[some, rows] = part
    return result


def _batch_curves(
    over_times: Callable,
    incidence: Callable,
    design: Any,
    times: Any,
    entry: Any,
    landmark: Any,
    draws: Racing,
) -> Curves:
    xp, lanes = design.__array_namespace__(), (len(draws.shapes), len(design))
    race = panels.race_of(draws, design, entry)
    if landmark is not None:
        race, entry = (
            panels.after(race, xp.tile(landmark - entry, lanes[0]), xp.tile(landmark, lanes[0])),
            landmark,
        )
    times = xp.broadcast_to(times, (lanes[1], times.shape[-1])).T
    elapsed = times if entry is None else times - entry[None]
    cumulative, hazard = over_times(partial(panels.closed_forms, race))(
        xp.tile(elapsed, (1, lanes[0])), xp.tile(times, (1, lanes[0]))
    )
    risk = -xp.expm1(-cumulative)
    cif = risk[:, None] if hazard.shape[1] == 1 else incidence(race, risk)
    return Curves(*(part.T.reshape(*lanes, *part.T.shape[1:]) for part in (xp.exp(-cumulative), cif, hazard)))


def _incidence(race: LaneRace, risk: Float[Array, "times lanes"]) -> Float[Array, "times causes lanes"]:
    """Divide the probability of any event among the causes."""
    goal = risk.max(axis=0)

    def add(cif: Array, panel: tuple) -> Array:
        shares, floor, width = panel
        return cif + jax.vmap(partial(panels.integrate, shares, width))(risk - floor[None])

    # A panel is added one turn after it is made. Within one turn, XLA would work it out again for each time.
    def advance(state: tuple) -> tuple:
        start, step, cif, pending, count = state
        end = panels.node_at(race, start.place + step)
        shares, excess = panels.panel(race, start, end)
        active = start.risk < goal
        accepted = active & ~(excess > 1)
        width = jnp.where(accepted, jnp.maximum(end.risk - start.risk, 0), 0)
        step = jnp.where(active, panels.next_step(start, end, step, excess), step)
        node = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(accepted, new.shape), new, old), end, start
        )
        return node, step, add(cif, pending), (shares, start.risk, width), count + 1

    first, shares, step = panels.opening(race)
    cif = jnp.zeros((len(risk), *first.cumulative.shape), risk.dtype)
    last, _, cif, pending, _ = jax.lax.while_loop(
        lambda state: (state[0].risk < goal).any() & (state[-1] < panels.MOST_STEPS),
        advance,
        varying((first, step, cif, (shares, jnp.zeros_like(goal), first.risk), 0)),
    )
    return jnp.where((last.risk >= goal)[None, None], add(cif, pending), jnp.nan)


def _each(function: Callable) -> Callable:
    """What `jax.vmap` does, by a loop."""
    return lambda *arrays: tuple(map(np.stack, zip(*map(function, *arrays), strict=True)))


def _host_incidence(slack: float, race: LaneRace, risk: np.ndarray) -> np.ndarray:
    """`_incidence` that keeps every panel, and integrates for each time only the one that holds it."""
    goal, lanes = risk.max(axis=0), np.arange(risk.shape[1])
    start, shares, step = panels.opening(race)
    floor, below = np.zeros_like(goal), np.zeros_like(start.cumulative)
    floors, numbers, kept, count = [], [], [], 0
    arrived = np.zeros(len(goal), bool)
    for _ in range(panels.MOST_STEPS):
        width = start.risk - floor
        floors.append(np.full(risk.shape[1], np.inf, risk.dtype))
        numbers.append(np.zeros(risk.shape[1], np.intp))
        floors[-1][lanes], numbers[-1][lanes] = floor, np.arange(count, count := count + len(lanes))
        kept.append((floor, width, below, *shares))
        below = below + (width / 3)[None] * (shares[0] + shares[1] + shares[2])

        arrived[lanes[start.risk >= goal]] = True
        marching = np.flatnonzero(start.risk < goal)
        if not len(marching):
            break
        if len(marching) <= _STILL_MARCHING * len(lanes):
            race, start, step, goal, below, lanes = jax.tree.map(
                partial(np.take, indices=marching, axis=-1), (race, start, step, goal, below, lanes)
            )
        floor = start.risk
        start, shares, step = _advance(race, start, step, slack)

    holder = np.zeros(risk.shape, np.int16)
    for later in floors[1:]:
        holder += later < risk
    places = np.take_along_axis(np.stack(numbers), holder, axis=0)
    parts = [np.concatenate(part, axis=-1) for part in zip(*kept, strict=True)]
    cif = np.empty((len(risk), *below.shape[:1], risk.shape[1]), risk.dtype)
    for column, place in enumerate(places):
        floor, width, below, left, middle, right = (part.take(place, axis=-1) for part in parts)
        cif[column] = below + panels.integrate((left, middle, right), width, risk[column] - floor)
    cif[..., ~arrived] = np.nan
    return cif


def _advance(
    race: LaneRace, start: Node, step: np.ndarray, slack: float
) -> tuple[Node, panels.Shares, np.ndarray]:
    """Try a step. A lane whose step is refused stays where it is."""
    end = panels.node_at(race, start.place + step)
    shares, excess = panels.panel(race, start, end)
    excess /= slack
    step, refused = panels.next_step(start, end, step, excess), np.flatnonzero(excess > 1)
    for new, old in zip(end, start, strict=True):
        new[..., refused] = old[..., refused]
    return end._replace(risk=np.maximum(end.risk, start.risk)), shares, step
