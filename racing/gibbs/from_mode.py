"""A whole fit that starts from the mode: its chains scatter about it, and take their geometry from it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from racing.gibbs.schedule import Samples
from racing.gibbs.start import FAST, SLOW, prepared_data, scattered, state_at, tuning_of
from racing.gibbs.state import Data, Tuning, room_for_hidden
from racing.gibbs.sweep import Draw, Sweep
from racing.mode.causes import (
    Form,
    Modes,
    causes_at,
    find_modes,
    points_of,
)
from racing.mode.density import Point, geometry
from racing.model.likelihood import take
from racing.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.numerics import merge_chains
from riskrace.posterior import steadied
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import expect_sweeps, run_chains
from riskrace.sampling.convergence import could_converge
from riskrace.sampling.diagnostics import nests
from riskrace.sampling.lengths import Lengths
from riskrace.sampling.scan import keep_info
from riskrace.sampling.stopping import affordable, draw_until

#: From so many pairs of a row and a sub-risk, sampling takes far longer than compiling.
_HEAVY = 40_000
#: The curvature is averaged over so many positions of the chains. Beyond so many rows, fewer do as well.
_PROBES, _PROBE_ROWS = 12, 20_000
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
        return tuning_of(_stacked(found), modes.sizes)

    tuning = tuned([[one.point] for one in modes_of], np.ones((len(causes), 2)))
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    starts = [
        [
            scattered(*own, random.standard_normal(len(own[2])))
            for own in zip(causes, modes_of, tuning.whiten, strict=True)
        ]
        for _ in range(nests(lengths.chains))
    ]
    cohorts = [cohort, *others][: max(lengths.draws // _FEWEST_EACH, 1)]

    def prepared(one: Cohort) -> Data:
        padded = jax.device_get(one).padded(max(bucket(max(own.n_rows for own in cohorts)), 256))
        data = prepared_data(padded, priors, bent, room_for_hidden(cohort, early=True))
        return replace(data, truncation=modes.active.sum(axis=1).astype(dtype))

    keys, data = jax.random.split(key, lengths.chains), prepared(cohort)
    states = _stacked(
        [state_at(_stacked(own), modes, data) for own in starts for _ in range(lengths.chains // len(starts))]
    )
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
                data = prepared(cohorts[number])
                run(f"starting {phase}", _MOVING + thin, deadline, 1)
            parts.append(run(phase, thin, deadline, draws))
        kept = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)
        return kept, np.tile(numbers, (lengths.chains, 1))

    def look(kept: tuple[Draw, np.ndarray]) -> bool:
        return could_converge(
            steadied(np.asarray(kept[0].log_likelihood), kept[1].ravel()), len(starts)
        ) and converged(samples(kept))

    def retuned(records: Draw) -> Tuning:
        late = merge_chains(jax.tree.map(lambda leaf: leaf[:, leaf.shape[1] // 2 :], records))
        probes = np.clip(_PROBES * _PROBE_ROWS // cohort.n_rows, 2, _PROBES)
        chosen = np.linspace(0, len(late.events) - 1, probes).astype(int)
        points = [points_of(take(late.racing, draw), np.log(late.events[draw] + 0.5)) for draw in chosen]
        spreads = np.stack(
            [states.spreads, states.spreads if states.ratio_spreads is None else states.ratio_spreads], -1
        )
        by_cause = [
            [Point._make(np.asarray(part[j], np.float64) for part in one) for one in points]
            for j in range(len(causes))
        ]
        return tuned(by_cause, spreads.mean(axis=0))

    def samples(kept: tuple[Draw, np.ndarray], **facts: Any) -> Samples:
        info = {"subrisks": modes.active.sum(axis=(1, 2)).tolist(), "starts": len(starts), **facts}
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
            run("starting", 1, draws=1, gain=FAST)  # compiles
            began = time.monotonic()
            records = run("settling", 1, draws=first, gain=FAST)
            lengths = affordable(lengths, (time.monotonic() - began) / first, started)
            tuning, second = retuned(records), max(lengths.warmup // 2 - first - 1, 1)
            tuning = retuned(run("exploring", 1, draws=second, gain=FAST))
            first += 1 + second
        if lengths.warmup > first:
            run("warm-up", lengths.warmup - first, draws=1, gain=SLOW)
        bar.total = lengths.warmup + (lengths.draws + len(others)) * lengths.thin + len(others) * _MOVING
        kept, facts = draw_until(look, stretch, lengths, started)
    return samples(kept, **facts)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
