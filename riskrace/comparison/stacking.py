"""A weighted average of models, with the weights that give the lowest cross-validated Brier score."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import nnls

from riskrace.comparison.held_out import CrossValidation, Record, Risks
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.life_table import LifeTable
from riskrace.notices import collect_notices


def stack(records: Mapping[str, Record], trial: CrossValidation) -> tuple[Risks, pd.DataFrame]:
    """The out-of-fold predictions of the average, and its weights for each fold and for new data.

    The ordinary out-of-fold predictions of the other folds come from fits that saw the test fold. So a fold's
    weights are learnt from fits that left it out as well, and from the other folds' outcomes alone.
    """
    pooled = np.array([record.pooled(trial) for record in records.values()])
    weights = []
    for fold in range(len(trial.folds)):
        inner = np.array([record.pooled(trial, without=fold) for record in records.values()])
        weights.append(best_weights(inner, trial, trial.folds.of_row != fold))
    risks = np.einsum("sm,msjt->sjt", np.array(weights)[trial.fold], pooled)
    weights.append(best_weights(pooled, trial, np.ones(len(trial.table.outcomes), bool)))
    lines = [
        (label, name, weight)
        for label, shares in zip([*trial.folds.labels, None], weights, strict=True)
        for name, weight in zip(records, shares, strict=True)
    ]
    return risks, pd.DataFrame(lines, columns=["fold", "model", "weight"], dtype=object).astype(
        {"weight": float}
    )


def best_weights(
    risks: Float[np.ndarray, "models subjects 1+causes times"],
    trial: CrossValidation,
    rows: np.ndarray,
    resamples: int = 0,
    seed: int = 0,
) -> Float[np.ndarray, " models"]:
    """Minimise the Brier score of some rows, summed over causes and horizons, on the simplex.

    With `resamples`, give the mean minimum over a Bayesian bootstrap of the subjects. Where the data cannot
    tell models apart, that shares the weight among them, and the plain minimum would pick one by chance.
    """
    with collect_notices():
        table = LifeTable.of(trial.table.outcomes.take(rows))
    censoring, subject = CensoringWeights.of(table), trial.subject_of_row[rows][table.rows]
    products = np.zeros((len(subject), len(risks), len(risks)))
    for column, time in enumerate(trial.times):
        weight, happened = censoring.at(time)
        for cause, share in enumerate(table.shares if np.isfinite(weight).all() else ()):
            errors = risks[:, subject, 1 + cause, column] - happened * share
            products += np.einsum("r,mr,nr->rmn", weight, errors, errors)
    if not resamples:
        return _minimum(products.sum(axis=0))
    random, unit = np.random.default_rng(seed), table.subject if table.cluster is None else table.cluster
    counts = np.ones(unit.max() + 1)
    if table.cluster is None:
        counts[unit] = table.count
    factors = ((random.gamma(counts) / counts)[unit] for _ in range(resamples))
    return np.mean([_minimum(np.tensordot(one, products, 1)) for one in factors], axis=0)


def _minimum(products: Float[np.ndarray, "models models"]) -> Float[np.ndarray, " models"]:
    """The minimum of ``w' products w`` on the simplex.

    With a row that asks for a sum of one, non-negative least squares finds a multiple of it.
    """
    size = len(products)
    if not products.any():
        return np.full(size, 1 / size)
    values, vectors = np.linalg.eigh(products / products.max())
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    weights, _ = nnls(np.vstack([root, np.ones(size)]), np.append(np.zeros(size), 1))
    return weights / weights.sum()
