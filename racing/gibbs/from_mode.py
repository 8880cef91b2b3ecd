"""A whole fit that starts from the mode: its chains scatter about it, and take their geometry from it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.schedule import Samples
from racing.gibbs.state import Data, LevelEffects, Room, State, Tuning, prepare, room_for_hidden
from racing.gibbs.sweep import Draw, Sweep
from racing.mode.causes import (
    Form,
    Modes,
    causes_at,
    causes_of,
    find_modes,
    points_of,
    racing_of,
    trace_modes,
)
from racing.mode.density import Cause, Point, geometry
from racing.mode.search import Mode
from racing.model.bends import splines
from racing.model.likelihood import Racing, take
from racing.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.numerics import merge_chains
from riskrace.posterior import steadied
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import expect_sweeps, keep_info, run_chains, scan_phases
from riskrace.sampling.convergence import could_converge
from riskrace.sampling.stopping import Lengths, affordable, draw_until

#: The log of the first step size, and the gains with which it adapts early and late in warm-up.
_FIRST_LOG_STEP, _FAST, _SLOW = -1.2, 0.4, 0.1
#: Chains start so many posterior deviations from the mode: the first of these that is not absurd.
_SCATTER = (1.5, 0.7, 0.2, 0.0)
#: From so many pairs of a row and a sub-risk, sampling takes far longer than compiling.
_HEAVY = 40_000
#: With more terms, a few sub-risks form their Gram matrices faster than they could read the products.
_WIDE = 32
#: The curvature is averaged over about so many positions of the chains.
_PROBES = 12
_FIRST_SPREAD = 0.3
#: The sweeps in which a chain gets used to another imputation, and the fewest draws that it keeps of one.
_MOVING, _FEWEST_EACH = 8, 4


def sample_from_mode(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    sweep: Sweep,
    form: Form,
    lengths: Lengths,
    converged: Callable[[Samples], bool] = lambda _: True,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    others: Sequence[Cohort] = (),
) -> Samples:
    """Search, warm up and draw. The cohort is padded here, to share compilations.

    Each stretch of sampling passes through the `others`, which are further imputations of the cohort.
    """
    started, dtype, priors = time.monotonic(), cohort.time.dtype, jax.tree.map(float, priors)
    modes, bent = find_modes(cohort, priors, form)
    causes, modes_of = zip(
        *causes_at(jax.device_get(cohort), priors, Modes(modes, bent), form.shape), strict=True
    )

    def tuned(points: list[list[Point]], spreads: np.ndarray) -> Tuning:
        found = [
            geometry(cause._replace(spreads=own), some, form.shape)
            for cause, some, own in zip(causes, points, spreads, strict=True)
        ]
        return _tuning(_stacked(found), modes.sizes)

    tuning = tuned([[one.point] for one in modes_of], np.ones((len(causes), 2)))
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    starts = [
        [
            _scattered(*own, random.standard_normal(len(own[2])))
            for own in zip(causes, modes_of, tuning.whiten, strict=True)
        ]
        for _ in range(lengths.chains)
    ]
    cohorts = [cohort, *others][: max(lengths.draws // _FEWEST_EACH, 1)]

    def prepared(one: Cohort) -> tuple[PRNGKeyArray, Data]:
        padded = jax.device_get(one).padded(max(bucket(max(own.n_rows for own in cohorts)), 256))
        keys, data = _prepare(key, padded, priors, bent, lengths.chains, room_for_hidden(cohort, early=True))
        return keys, replace(data, truncation=modes.active.sum(axis=1).astype(dtype))

    keys, data = prepared(cohort)
    states = _stacked([_state(_stacked(own), modes, data) for own in starts])
    states = jax.tree.map(lambda leaf: leaf.astype(dtype), states)

    def run(name: str, thin: int, deadline: float = np.inf, draws: int = 0, gain: Any = 0) -> Draw:
        nonlocal states
        own = replace(data, tuning=jax.tree.map(lambda x: np.asarray(x, dtype), tuning._replace(gain=gain)))
        watch: dict[str, Any] = {"checkpoints": checkpoints, "deadline": deadline, "keep": keep_info}
        watch["heavy"] = modes.active.size * cohort.n_rows > _HEAVY
        states, kept = run_chains(
            sweep, keys, states, own, name=name, draws=draws or lengths.draws, thin=thin, **watch
        )
        return kept

    def stretch(name: str, thin: int, deadline: float) -> tuple[Draw, np.ndarray]:
        nonlocal data
        numbers, parts = np.arange(lengths.draws) * len(cohorts) // lengths.draws, []
        for number, draws in enumerate(np.bincount(numbers).tolist()):
            phase = f"{name}, imputation {number + 1}" if others else name
            if others:
                data = prepared(cohorts[number])[1]
                run(f"starting {phase}", _MOVING + thin, deadline, 1)
            parts.append(run(phase, thin, deadline, draws))
        kept = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)
        return kept, np.tile(numbers, (lengths.chains, 1))

    def look(kept: tuple[Draw, np.ndarray]) -> bool:
        return could_converge(steadied(np.asarray(kept[0].log_likelihood), kept[1].ravel())) and converged(
            samples(kept)
        )

    def retuned(records: Draw) -> Tuning:
        late = merge_chains(jax.tree.map(lambda leaf: leaf[:, leaf.shape[1] // 2 :], records))
        chosen = np.linspace(0, len(late.events) - 1, _PROBES).astype(int)
        points = [points_of(take(late.racing, draw), np.log(late.events[draw] + 0.5)) for draw in chosen]
        spreads = np.stack(
            [states.spreads, states.spreads if states.ratio_spreads is None else states.ratio_spreads], -1
        )
        by_cause = [
            [Point._make(np.float64(part[j]) for part in one) for one in points] for j in range(len(causes))
        ]
        return tuned(by_cause, spreads.mean(axis=0))

    def samples(kept: tuple[Draw, np.ndarray], **facts: Any) -> Samples:
        info = {"subrisks": modes.active.sum(axis=(1, 2)).tolist(), **facts}
        (racing, totals, events, levels), numbers = kept
        return Samples(
            replace(racing, bent=bent),
            np.asarray(totals),
            np.asarray(events),
            info,
            numbers if others else None,
            levels,
        )

    with expect_sweeps(lengths.warmup + lengths.draws * lengths.thin) as bar:
        if first := lengths.warmup // 10:
            run("starting", 1, draws=1, gain=_FAST)  # compiles
            began = time.monotonic()
            records = run("settling", 1, draws=first, gain=_FAST)
            lengths = affordable(lengths, (time.monotonic() - began) / first, started)
            tuning, second = retuned(records), max(lengths.warmup // 2 - first - 1, 1)
            tuning = retuned(run("exploring", 1, draws=second, gain=_FAST))
            first += 1 + second
        if lengths.warmup > first:
            run("warm-up", lengths.warmup - first, draws=1, gain=_SLOW)
        bar.total = lengths.warmup + (lengths.draws + len(others)) * lengths.thin + len(others) * _MOVING
        kept, facts = draw_until(look, stretch, lengths, started)
    return samples(kept, **facts)


def trace_from_mode(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, sweep: Sweep, form: Form, lengths: Lengths
) -> Racing:
    """The draws of all chains as a pure function, to jit and vmap. The geometry stays that of the mode."""
    keys, data = _prepare(
        key, cohort, priors, tuple(range(cohort.design.shape[1] * form.smooth)), lengths.chains, None
    )
    modes, bent = trace_modes(cohort, data.priors, form)
    every = causes_of(cohort, data.priors, bent)

    def cause_of(mode: Mode, events: Array) -> Cause:
        return mode.cause(every._replace(events=events), form.shape)

    found = jax.lax.map(
        lambda own: geometry(cause_of(*own), [own[0].point], form.shape), (modes, every.events)
    )
    tuning = _tuning(found, modes.sizes)._replace(gain=jnp.asarray(_SLOW * 2, cohort.time.dtype))
    data = replace(data, truncation=modes.active.sum(axis=1, dtype=cohort.time.dtype))

    def step(key: PRNGKeyArray, carry: tuple[State, Array], data: Data) -> tuple[tuple[State, Array], Draw]:
        state, draw = sweep(key, carry[0], replace(data, tuning=tuning._replace(gain=carry[1])))
        return (state, carry[1]), draw

    def chain(key: PRNGKeyArray) -> Racing:
        noise = jax.random.normal(jax.random.fold_in(key, 0), tuning.along_shape.shape, cohort.time.dtype)
        start = jax.vmap(lambda mode, events, *own: _scattered(cause_of(mode, events), mode, *own))
        state = _state(start(modes, every.events, tuning.whiten, noise), modes, data)
        phases = {"warm-up": (1, lengths.warmup), "sampling": (lengths.draws, lengths.thin)}
        frozen = lambda carry, _: (carry[0], 0 * carry[1])  # noqa: E731
        return scan_phases(step, key, (state, tuning.gain), data, phases, frozen, lambda _, draw: draw.racing)

    return replace(merge_chains(jax.vmap(chain)(keys)), bent=bent)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _prepare(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    bent: tuple[int, ...],
    chains: int,
    hidden: Room | None,
) -> tuple[PRNGKeyArray, Data]:
    data = prepare(cohort, priors, 1, hidden)
    data = replace(data, products=None) if len(data.terms) > _WIDE else data
    return jax.random.split(key, chains), replace(
        data, splines=splines(cohort.design, bent) if bent else None
    )


def _tuning(geometries: tuple[Array, Array, Array], sizes: Array) -> Tuning:
    whiten, along, precisions = geometries
    return Tuning(whiten, along / (precisions.sum() + 1) ** 0.5, sizes, 0 * precisions.sum())


def _scattered(cause: Cause, mode: Mode, whiten: Array, noise: Any) -> tuple[Point, Array]:
    """A chain's first point, and its log r."""
    xp, centre = noise.__array_namespace__(), mode.point.flat
    flats = centre[None] + xp.asarray(_SCATTER, dtype=centre.dtype)[:, None] * (noise @ whiten)[None]
    with np.errstate(all="ignore"):
        tried = [cause(mode.point.like(flat))[0] for flat in flats]
    densities = xp.stack([one.density for one in tried])
    first = xp.argmax(densities >= densities[-1] - 2 * len(centre) - 10)
    return mode.point.like(flats[first]), xp.stack([one.log_weights for one in tried])[first]


def _state(starts: tuple[Point, Array], modes: Mode, data: Data) -> State:
    points, log_weights = starts
    xp, racing = log_weights.__array_namespace__(), racing_of(points, log_weights, modes.active)
    ones, priors = xp.ones_like(log_weights[:, 0, 0]), jax.tree.map(xp.asarray, data.priors)
    sizes = data.cohort.levels
    masses, slopes = priors.mass_shape / priors.mass_rate * ones, points.coefficients[:, :1, 1:]
    return State(
        racing,
        masses,
        xp.log((priors.rate_shape + masses) / (priors.rate_rate + xp.exp(racing.log_weights).sum(axis=1))),
        (priors.precision_shape + 0.5) / (priors.precision_rate + slopes**2 / 2),
        ones,
        waits=None if data.hidden is None else xp.full(data.hidden.rows.shape, -0.5, dtype=ones.dtype),
        log_steps=_FIRST_LOG_STEP * ones[:, None],
        ratio_spreads=None if racing.log_ratios is None else ones,
        levels=LevelEffects(
            xp.zeros((len(ones), sum(sizes)), dtype=ones.dtype),
            ones[:, None] * xp.full(len(sizes), _FIRST_SPREAD, dtype=ones.dtype)[None],
        )
        if sizes
        else None,
    )


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
