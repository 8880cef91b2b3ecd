"""The bootstrap correction of a model's scores on its own cohort (Efron, 1983; Harrell and others, 1996)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from riskrace.comparison.held_out import risks_from
from riskrace.data.design.terms import Terms
from riskrace.data.table import Table
from riskrace.errors import FitError, InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import fit_table
from riskrace.metrics import calibration_curve, validate
from riskrace.metrics.life_table import first_rows, row_counts
from riskrace.notices import collect_notices, notify
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.runtime.progress import progress_bar, show_progress

#: A refit needs a posterior mean and no bands, so its chains are short unless the user set their length.
_SHORT_CHAINS, _DRAWS = {"chains": 2, "warmup": 100, "draws": 50, "thin": 1}, 50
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
    with progress_bar(resamples, "fit", "resampling") as bar:
        for number in range(resamples):
            saved = checkpoints.next("a resample")
            if (own := saved.load(like=(0,))) is None:
                saved.save(own := (_optimism(model, table, times, curve, number),))
            gaps.append(own[0] if len(own[0]) else np.full(len(scores) + len(curve), np.nan))
            bar.update(1)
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


def _optimism(
    model: SurvivalEstimator, table: Table, times: np.ndarray, curve: pd.DataFrame, number: int
) -> np.ndarray:
    """How much better a refit does on its own resample: in each score, and at each point of a curve."""
    model = clone(model).set_params(random_state=(model.seed + 1 + number) % 2**31)
    if getattr(model, "inference", None) in ("gibbs", "nuts") and vars(model).get("warmup", 0) is None:
        model.set_params(**_SHORT_CHAINS)
    resample, values = _resampled(table, np.random.default_rng([model.seed, number])), []
    with collect_notices(), show_progress(False):
        try:
            fit_table(model, resample, check=False)
        except (FitError, InputError):
            return np.empty(0)
        for one in (resample, table):
            risks = cohort_risks(model, one, times, _DRAWS)
            own = calibration_curve(one.outcomes, risks, times).dropna().groupby(["cause", "time"])
            misses = np.full(len(curve), np.nan)
            for key, rows in curve.groupby(["cause", "time"]).indices.items():
                if key in own.groups:
                    lines = own.get_group(key)
                    misses[rows] = np.interp(
                        curve["predicted"].iloc[rows],
                        lines["predicted"],
                        lines["observed"] - lines["predicted"],
                    )
            values.append(np.r_[validate(one.outcomes, risks, times)["value"], misses])
    return np.asarray(values[0] - values[1])


def _resampled(table: Table, rng: np.random.Generator) -> Table:
    """Subjects, or whole clusters, drawn with replacement. A category that is not drawn stays declared."""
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
    )
