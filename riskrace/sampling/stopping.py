"""When chains stop: at the length that the user gave, or else when they converge or time runs out."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from riskrace.runtime.progress import tell
from riskrace.sampling.chains import OutOfTime
from riskrace.sampling.convergence import LEAST_ESS
from riskrace.sampling.lengths import Lengths

#: Each stretch adds this share to the chains, so that looks are few and a lucky one is unlikely.
_GROWTH = 0.5
#: Chains that had to go on may have been slow to forget their start, so this share is taken as warm-up.
_DOUBTED = 0.1
_FEWEST_KEPT, _LONG_WAIT = 20, 15.0


def advice(settings: Mapping[str, Any], stopped: str | None) -> str:
    """What to change if chains with these settings, which `stopped` as they did, have not converged."""
    if stopped == "time":
        seconds = 5 * max(settings["max_seconds"], 60)
        return f"They ran out of time. Allow more: inference.max_seconds={seconds:g}."
    draws = -(-5 * LEAST_ESS // (2 * settings.get("chains", 1)))
    more = f", with inference.draws={draws} or more" if settings.get("draws", draws) < draws else ""
    return f"Leave out inference.warmup and inference.thin{more}, and they will run until they converge."


def affordable(lengths: Lengths, pace: float, started: float) -> Lengths:
    """Lengths that keep to `max_seconds` at `pace` seconds a sweep. A long wait is announced."""
    sweeps, spent = lengths.warmup + lengths.draws * lengths.thin, time.monotonic() - started
    share = 0.85 * (lengths.max_seconds - spent) / (pace * sweeps) if lengths.max_seconds else 1
    if share < 1:
        thin = max(int(lengths.thin * share), 1)
        draws = int(np.clip(lengths.draws * share * lengths.thin / thin, _FEWEST_KEPT, lengths.draws))
        lengths = lengths._replace(
            warmup=max(int(lengths.warmup * share), _FEWEST_KEPT), draws=draws, thin=thin
        )
    if (seconds := pace * (lengths.warmup + lengths.draws * lengths.thin)) > _LONG_WAIT:
        more = f", and up to {lengths.max_seconds:.0f} s in all" if share > 1 else ""
        tell(f"Sampling will take about {seconds:.0f} s{more}.")
    return lengths


def draw_until(
    converged: Callable[[PyTree], bool],
    stretch: Callable[[str, int, float], PyTree],
    lengths: Lengths,
    began: float | None = None,
) -> tuple[PyTree, dict[str, Any]]:
    """Sample after warm-up, and go on while `lengths` allows it and the draws have not `converged`.

    ``stretch(name, thin, deadline)`` takes the chains on from where they stand, and returns ``lengths.draws``
    records with axes (chains, draws, ...). Records whose other axes differ between stretches are padded with
    zeros.

    Returns that many records, evenly spread over the whole run, and facts for ``Fit.info``: the ``sweeps`` of
    a chain, and what ``stopped`` it: ``"length"``, ``"convergence"`` or ``"time"``.
    """
    started, steps = time.monotonic(), np.arange(1, lengths.draws + 1)
    kept = history = stretch("sampling", lengths.thin, np.inf)
    places, stopped = lengths.thin * steps, "length"
    if lengths.max_seconds is not None:
        pace, end = (time.monotonic() - started) / places[-1], (began or started) + lengths.max_seconds
        while (stopped := "convergence" if converged(kept) else "time") == "time":
            thin, started = int(np.ceil(_GROWTH * places[-1] / lengths.draws)), time.monotonic()
            if started + pace * thin * lengths.draws >= end:
                break
            try:
                more = stretch(f"sampling {len(places) // lengths.draws + 1}", thin, end)
            except OutOfTime:
                break
            pace = (time.monotonic() - started) / (thin * lengths.draws)
            history, places = jax.tree.map(_joined, history, more), np.r_[places, places[-1] + thin * steps]
            wanted = np.linspace(_DOUBTED * places[-1], places[-1], lengths.draws)
            chosen = np.interp(wanted, places, np.arange(len(places))).round().astype(int)
            kept = jax.tree.map(lambda leaf, chosen=chosen: leaf[:, chosen], history)
    return kept, {"sweeps": int(lengths.warmup + places[-1]), "stopped": stopped}


def _joined(*parts: np.ndarray) -> np.ndarray:
    size = np.max([part.shape for part in parts], axis=0)
    widths = [[(0, 0)] * 2 + [(0, gap) for gap in (size - part.shape)[2:]] for part in parts]
    return np.concatenate(list(map(np.pad, parts, widths)), axis=1)
