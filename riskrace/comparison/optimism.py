"""The bootstrap correction of a model's scores on its own cohort (Efron, 1983; Harrell and others, 1996)."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from sklearn.base import clone

from riskrace.cohort import Cohort
from riskrace.comparison.held_out import risks_from
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import Outcomes
from riskrace.data.table import Table
from riskrace.errors import FitError, InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import encoded, fit_table
from riskrace.metrics import calibration_curve, validate
from riskrace.metrics.life_table import first_rows, row_counts
from riskrace.notices import collect_notices, notify
from riskrace.posterior import Replicate
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.runtime.devices import compute, make_key, on_cpu
from riskrace.runtime.progress import progress_bar, show_progress

#: A refit needs a posterior mean and no bands, so its chains are short unless the user set their length.
_SHORT_CHAINS, _DRAWS = {"chains": 2, "warmup": 100, "draws": 50, "thin": 1}, 50
#: An accelerator refits so many rows at a time. On a CPU a batch would not repay its compiling.
_BATCH_ROWS = 1 << 15
_RANGES = {"auc": (0, 1), "c_index": (0, 1), "brier": (0, 1), "ipa": (-np.inf, 1), "oe_ratio": (0, np.inf)}


def cohort_risks(
    model: SurvivalEstimator, table: Table, times: np.ndarray, max_draws: int | None
) -> np.ndarray:
    """For each row, the risks that its subject's first row predicts, from the cohort's first entry."""
    rows, subject = np.unique(first_rows(table.outcomes), return_inverse=True)
    start = float(table.outcomes.entry[table.outcomes.used].min())
    return risks_from(model, table.X.iloc[rows], times, start, max_draws)[subject]


def corrected(
    model: SurvivalEstimator,
    table: Table,
    times: np.ndarray,
    found: dict[str, pd.DataFrame],
    resamples: int,
    checkpoints: Checkpoints,
) -> dict[str, pd.DataFrame]:
    """The apparent ``validation`` and ``calibration`` that were `found`, less their mean optimism.

    Each resample is fitted afresh, and scored on itself and on the cohort. Intervals move with their
    estimates.
    """
    scores, curve, gaps = found["validation"], found["calibration"], []
    size = 1 if on_cpu() else int(np.clip(_BATCH_ROWS // len(table.X), 1, resamples))
    with progress_bar(resamples, "fit", "resampling") as bar:
        for first in range(0, resamples, size):
            saved, numbers = checkpoints.next(f"{size} resamples"), range(resamples)[first : first + size]
            if (own := saved.load(like=(0,))) is None:
                with collect_notices(), show_progress(False):
                    refits = _refits(model, table, times, numbers)
                    saved.save(own := (np.array([_gaps(both, times, found) for both in refits]),))
            gaps += list(own[0])
            bar.update(len(numbers))
    known = np.isfinite(gaps)
    if failed := (~known.any(axis=1)).sum():
        notify(
            "failed_resamples", f"{failed} of {resamples} resamples could not be fitted.", failed, "warning"
        )
    optimism = np.where(known, gaps, 0).sum(axis=0) / np.where(
        2 * known.sum(axis=0) > resamples, known.sum(axis=0), np.nan
    )
    low, high = np.array([_RANGES.get(metric, (-np.inf, np.inf)) for metric in scores["metric"]]).T
    scores = scores.assign(
        apparent=scores["value"],
        **{
            name: (scores[name] - optimism[: len(scores)]).clip(low, high)
            for name in ("value", "lower", "upper")
        },
    )
    moved = {
        name: (curve[name] - optimism[len(scores) :]).clip(0, 1) for name in ("observed", "lower", "upper")
    }
    return {"validation": scores, "calibration": curve.assign(apparent=curve["observed"], **moved)}


def _refits(
    model: SurvivalEstimator, table: Table, times: np.ndarray, numbers: range
) -> Iterator[list[tuple[Outcomes, np.ndarray]]]:
    """For each resample, its outcomes and the cohort's with the risks of its refit, unless that fails."""
    model = clone(model).set_params(random_state=model.seed)
    if getattr(model, "inference", None) in ("gibbs", "nuts") and vars(model).get("warmup", 0) is None:
        model.set_params(**_SHORT_CHAINS)
    seeds = [(model.seed + 1 + number) % 2**31 for number in numbers]
    drawn = [_resampled(table, np.random.default_rng(pair)) for pair in zip(seeds, numbers, strict=True)]
    ready = _in_one_batch(model, [one for one, _ in drawn], seeds, table, times) if len(seeds) > 1 else {}
    for seed, (resample, rows) in zip(seeds, drawn, strict=True):
        if (risks := ready.get(seed)) is None:
            try:
                fit_table(model.set_params(random_state=seed), resample, check=False)
            except (FitError, InputError):
                yield []
                continue
            risks = cohort_risks(model, table, times, _DRAWS)
        yield [(resample.outcomes, risks[rows]), (table.outcomes, risks)]


def _in_one_batch(
    model: SurvivalEstimator, resamples: list[Table], seeds: list[int], table: Table, times: np.ndarray
) -> dict[int, np.ndarray]:
    """By seed, the cohort's risks under those refits that one vmap of a pure fit can make."""
    alike: dict[Any, dict[int, Any]] = {}
    with compute(model.device, model.precision):
        if (fit := model.pure_fit()) is None or table.outcomes.kinds or table.outcomes.weightings:
            return {}
        for seed, resample in zip(seeds, resamples, strict=True):
            with suppress(FitError, InputError):
                coding, (cohort, *_) = encoded(model, resample)
                if coding.terms.formula is None and (design := coding.terms.design(table.X)).gaps is None:
                    own = cohort, seed, design.matrix, times / coding.time_scale
                    shapes = jax.tree.structure(own), *map(np.shape, jax.tree.leaves(own))
                    alike.setdefault(shapes, {})[seed] = own
        if not (most := max(alike.values(), key=len, default=None)):
            return {}
        risks, ok = jax.device_get(_pure_risks(fit, *jax.tree.map(lambda *x: jnp.array(x), *most.values())))
    return {seed: own.astype(float) for seed, own, fine in zip(most, risks, ok, strict=True) if fine}


@eqx.filter_jit
@partial(eqx.filter_vmap, in_axes=(None, 0, 0, 0, 0))
def _pure_risks(
    fit: Callable[..., Replicate], cohort: Cohort, seed: jax.Array, design: jax.Array, times: jax.Array
) -> tuple[jax.Array, jax.Array]:
    draws, point, ok, _ = fit(cohort, make_key(seed), design, times)
    curves = point or draws
    assert curves is not None
    risks = jnp.concatenate([curves.survival[:, :, None], curves.cif], axis=2).mean(axis=0)
    return risks, jnp.isfinite(risks).all() & ok


def _gaps(
    both: list[tuple[Outcomes, np.ndarray]], times: np.ndarray, found: dict[str, pd.DataFrame]
) -> np.ndarray:
    """How much better a refit does on its own resample: in each score, and at each point of a curve."""
    curve, values = found["calibration"], []
    for outcomes, risks in both:
        own = calibration_curve(outcomes, risks, times).dropna().groupby(["cause", "time"])
        misses = np.full(len(curve), np.nan)
        for key, rows in curve.groupby(["cause", "time"]).indices.items():
            if key in own.groups:
                lines = own.get_group(key)
                misses[rows] = np.interp(
                    curve["predicted"].iloc[rows], lines["predicted"], lines["observed"] - lines["predicted"]
                )
        values.append(np.r_[validate(outcomes, risks, times)["value"], misses])
    return (
        np.asarray(values[0] - values[1])
        if values
        else np.full(len(found["validation"]) + len(curve), np.nan)
    )


def _resampled(table: Table, rng: np.random.Generator) -> tuple[Table, np.ndarray]:
    """Subjects or clusters drawn with replacement, and their rows. A category not drawn stays declared."""
    outcomes = table.outcomes
    if outcomes.count is not None and outcomes.cluster is None:
        sizes = row_counts(outcomes)[np.unique(outcomes.subject, return_index=True)[1]]
        count = rng.multinomial(sizes.sum(), sizes / sizes.sum())[outcomes.subject]
        rows, drawn = np.flatnonzero(count), replace(outcomes, count=count).take(count > 0)
    else:
        unit = outcomes.subject if outcomes.cluster is None else outcomes.cluster
        times = np.bincount(rng.integers(unit.max() + 1, size=unit.max() + 1), minlength=unit.max() + 1)[unit]
        rows = np.repeat(np.arange(len(unit)), times)
        copy, drawn = np.arange(len(rows)) - (times.cumsum() - times)[rows], outcomes.take(rows)
        codes = {name: vars(drawn)[name] for name in ("subject", "cluster") if vars(drawn)[name] is not None}
        drawn = replace(
            drawn, **{name: pd.factorize(own + copy * len(rows))[0] for name, own in codes.items()}
        ).take(slice(None))
    terms = Terms.plain(table.X)
    X = table.X.assign(
        **{name: terms.read(table.X, name).array for name in terms.columns if not terms.is_numeric(name)}
    )
    y = table.y.iloc[rows].assign(
        **{role: own for role, own in (("id", drawn.subject), ("count", drawn.count)) if role in table.y}
    )
    return replace(
        table, X=X.iloc[rows].reset_index(drop=True), y=y.reset_index(drop=True), outcomes=drawn, fold=None
    ), rows
