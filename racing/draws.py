"""The draws that a fitted racing model stores, however they were made, and their curves."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from racing.model.curves import curves, host_curves
from racing.model.likelihood import Racing
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.blocks import is_sketch
from riskrace.numerics import padded_range

RACING_ARRAYS = ("log_weights", "coefficients", "shapes")


_STORED_FIELDS = ("design", "entry", "time", "upper", "cause", "subject")
_jitted_curves = jax.jit(curves, static_argnames="lanes")


def stored_rows(model: SurvivalEstimator, draws: np.ndarray | None) -> np.ndarray:
    """Where the arrays hold these draws, or the mode."""
    return (
        np.zeros(1, int) if draws is None else draws + (len(model.fit_.arrays["shapes"]) - model.fit_.draws)
    )


def stored_racing(model: SurvivalEstimator, rows: Any = slice(None)) -> Racing:
    """Some rows of the stored parameters."""
    return Racing(*(model.fit_.arrays[name][rows] for name in RACING_ARRAYS))


def race_curves(
    model: SurvivalEstimator, racing: Racing, design: np.ndarray, times: np.ndarray, *late: np.ndarray
) -> Curves:
    """`racing.model.curves.curves` on this model's device."""
    if not model._compiles_curves:
        return host_curves(racing, design, times, *late, rough=is_sketch())
    rows = padded_range(0, 1 << (len(design) - 1).bit_length(), len(design))
    own = times if times.ndim == 1 else times[rows]
    padded = _jitted_curves(racing, design[rows], own, *(part[rows] for part in late), lanes=None)
    return Curves(*(np.asarray(part)[:, : len(design)] for part in padded))


def training_arrays(cohort: Cohort) -> dict[str, np.ndarray]:
    """What a `Fit` must hold for `training_cohort`."""
    return {f"training_{name}": np.asarray(getattr(cohort, name)) for name in _STORED_FIELDS}


def training_cohort(model: SurvivalEstimator) -> Cohort:
    """The rows that a model was fitted to, if it kept them."""
    rows: Any = {name: model.fit_.arrays[f"training_{name}"] for name in _STORED_FIELDS}
    cohort = Cohort(**rows, weight=np.ones_like(rows["time"]), n_causes=len(model.causes_))  # type: ignore[arg-type]
    masks = {"delayed_entry": cohort.entry, "interval": cohort.hidden, "unknown_cause": cohort.cause < 0}
    return replace(cohort, kinds=frozenset(kind for kind, mask in masks.items() if mask.any()))
