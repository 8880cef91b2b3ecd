"""The draws that a fitted racing model stores, however they were made, and their curves."""

from dataclasses import replace
from itertools import product
from typing import Any

import jax
import numpy as np

from racing.model.curves import CPU_LANES, Lanes, block_curves
from racing.model.likelihood import Racing, take
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.data.design.matrix import Design
from riskrace.numerics import padded_range
from riskrace.prediction.levels import Pooled
from riskrace.prediction.predictor import Predictor
from riskrace.runtime.devices import in_parallel, on_cpu, one_core_jit

RACING_ARRAYS = ("log_weights", "coefficients", "shapes", "log_ceilings", "log_ratios", "bends")


_STORED_FIELDS = ("design", "entry", "time", "upper", "cause", "subject")
_FEW_DRAWS, _BLOCK_DRAWS, _BLOCK_TIMES = 8, 64, 8
#: The draws and rows of an accelerator's block, and its rows for few draws: about as many as callers ask.
_WIDE_BLOCK, _WIDE_ROWS = (512, 256), 4096
_lanes_of, _block_curves = one_core_jit(Lanes.of, long=True), one_core_jit(block_curves)


def stored_rows(model: Predictor, draws: np.ndarray | None) -> np.ndarray:
    """Where the arrays hold these draws, or the mode."""
    return np.zeros(1, int) if draws is None else draws + (len(model.fit.arrays["shapes"]) - model.fit.draws)


def racing_arrays(racing: Racing) -> dict[str, np.ndarray]:
    """What a `Fit` must hold for `stored_racing`."""
    arrays = {name: np.asarray(leaf) for name in RACING_ARRAYS if (leaf := vars(racing)[name]) is not None}
    if racing.sharpness is not None:  # which all draws share
        arrays["sharpness"] = np.reshape(racing.sharpness, (-1, *racing.shapes.shape[-2:]))[0, :, :1]
    return arrays | ({"bent": np.array(racing.bent)} if racing.bent else {})


def stored_racing(model: Predictor, rows: Any = slice(None)) -> Racing:
    """Some rows of the stored parameters."""
    return racing_from(model.fit.arrays, rows)


def racing_from(arrays: dict[str, np.ndarray], rows: Any = slice(None)) -> Racing:
    """Undo `racing_arrays`."""
    own: dict[str, Any] = {name: arrays[name][rows] for name in RACING_ARRAYS if name in arrays}
    if "sharpness" in arrays and "log_ceilings" in own:
        own["sharpness"] = np.full_like(own["log_ceilings"], arrays["sharpness"])
    return Racing(**own, bent=tuple(arrays.get("bent", np.zeros(0, int)).tolist()))


class RacePredictor(Predictor):
    """A predictor whose `curves` also take the last arguments of `race_curves`, which pads for itself."""

    compiles, remembers_entry = False, True

    def lifts(self, design: Design, draws: np.ndarray | None) -> np.ndarray | None:
        """What any random effects add to the log weights of some rows."""
        pooled, groups = Pooled.of(self.fit.arrays, self.terms), vars(design).get("groups")
        return None if pooled is None or groups is None else pooled.lifts(groups, draws)

    def period_curves(
        self,
        design: Design,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        """Each period draws fresh rates at its entry, as in the likelihood."""
        late = (entry, start) if (start > entry).any() else (entry,) if entry.any() else ()
        return self.curves(design, times, draws, *late)


def race_curves(
    racing: Racing, design: np.ndarray, times: np.ndarray, *late: np.ndarray, lifts: np.ndarray | None = None
) -> Curves:
    """`racing.model.curves.curves` at sorted times, on all cores, in blocks of one size that compiles once.

    The draws are last in memory, where a band wants them. `lifts` has axes (draws, causes, rows).
    """
    dtype, n_draws, n_times = jax.dtypes.canonicalize_dtype(float), len(racing.shapes), times.shape[-1]
    if n_draws > _FEW_DRAWS:
        depth, height = (_BLOCK_DRAWS, CPU_LANES // _BLOCK_DRAWS) if on_cpu() else _WIDE_BLOCK
    else:
        depth, height = 1, CPU_LANES if on_cpu() else _WIDE_ROWS
    racing, design, times, late = jax.tree.map(lambda x: np.asarray(x, dtype), (racing, design, times, late))
    firsts = range(0, n_draws, depth)
    batches = jax.device_put([take(racing, padded_range(first, depth, n_draws)) for first in firsts])
    size = (n_times, racing.shapes.shape[1], len(design), n_draws)
    result = Curves(np.empty(size[:1] + size[2:], dtype), np.empty(size, dtype), np.empty(size, dtype))

    def fill(corner: tuple[int, int]) -> None:
        top, number = corner
        rows, lanes = padded_range(top, height, len(design)), slice(firsts[number], firsts[number] + depth)
        fixed, draws = [part[rows] for part in late], batches[number]
        if lifts is not None:
            own = lifts[..., rows][padded_range(firsts[number], depth, n_draws), :, None]
            draws = replace(draws, lifts=own.astype(dtype))
        race = _lanes_of(draws, design[rows])
        for left in range(0, max(n_times - 1, 1), _BLOCK_TIMES - 1):
            columns, shared = padded_range(left, _BLOCK_TIMES, n_times), int(left > 0)
            own = times[columns] if times.ndim == 1 else times[rows][:, columns]
            places = [part[left : left + _BLOCK_TIMES, ..., top : top + height, lanes] for part in result]
            block = _block_curves(race, own, *fixed, n_times=len(places[0]))
            found = [
                np.asarray(x)[tuple(map(slice, place.shape))] for x, place in zip(block, places, strict=True)
            ]
            if shared:  # going on from the time that two blocks share keeps the incidences rising
                found[1] = places[1][:1] + (found[1] - found[1][:1])
            for place, part in zip(places, found, strict=True):
                place[shared:] = part[shared:]

    in_parallel(fill, product(range(0, len(design), height), range(len(firsts))))
    return Curves(*(part.T for part in result))


def training_arrays(cohort: Cohort) -> dict[str, np.ndarray]:
    """What a `Fit` must hold for `training_cohort`."""
    names = (*_STORED_FIELDS, *["count"] * (cohort.count is not None))
    return {f"training_{name}": np.asarray(getattr(cohort, name)) for name in names}


def training_cohort(model: Predictor) -> Cohort:
    """The rows that a model was fitted to, if it kept them."""
    rows: Any = {name: model.fit.arrays[f"training_{name}"] for name in _STORED_FIELDS}
    cohort = Cohort(**rows, weight=np.ones_like(rows["time"]), n_causes=len(model.causes))  # type: ignore[arg-type]
    masks = {"delayed_entry": cohort.entry, "interval": cohort.hidden, "unknown_cause": cohort.cause < 0}
    return replace(cohort, kinds=frozenset(kind for kind, mask in masks.items() if mask.any()))
