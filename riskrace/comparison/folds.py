"""Which subjects are held out together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from riskrace.cohort import CENSORED
from riskrace.data.outcomes.validation import Outcomes
from riskrace.data.table import Table
from riskrace.errors import InputError, check_integer
from riskrace.metrics.life_table import first_rows


@dataclass(frozen=True)
class Folds:
    """The fold of each row, as a position in `labels`. All rows of a subject share one."""

    of_row: Int[np.ndarray, " rows"]
    labels: list[Any]

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, table: Table, count: int, seed: int) -> "Folds":
        """The table's own folds if it has them, and otherwise `count` random ones."""
        outcomes = table.outcomes
        folds = _drawn(outcomes, count, seed) if table.fold is None else _given(table, table.fold)
        if len(np.unique(folds.of_row[np.isfinite(outcomes.upper)])) < 2:
            raise InputError(
                f"{table.source} has events in at most one fold, so no model can be fitted without it. "
                + ("Cross-validation needs more events." if table.fold is None else "Check data.fold.")
            )
        return folds


def split_counts(table: Table, count: int, seed: int) -> Table:
    """The table with the subjects of each row shared out among `count` folds, as its repeated rows would be.

    Holding out a whole row would hold out all subjects with its outcome, and so test on unlike subjects.
    """
    outcomes = table.outcomes
    if outcomes.count is None or outcomes.cluster is not None or table.fold is not None:
        return table
    check_integer(
        "compare.folds (at most the number of subjects)", count, 2, max(int(outcomes.count.sum()), 2)
    )
    first, rng = first_rows(outcomes), np.random.default_rng(seed)
    order = np.lexsort((outcomes.time, outcomes.cause))
    order = order[first[order] == order]
    dealt = np.zeros(len(outcomes), np.int64)
    dealt[order] = outcomes.count[order].cumsum() - outcomes.count[order]
    turn = (rng.permutation(count) - dealt[first, None]) % count
    shares = outcomes.count[:, None] // count + (turn < outcomes.count[:, None] % count)
    rows, fold = np.nonzero(shares)
    X, y = table.X.iloc[rows], table.y.iloc[rows].assign(count=shares[rows, fold])
    subject = pd.factorize(outcomes.subject[rows] * count + fold)[0]
    if "id" in y:
        y["id"] = y["id"].astype(str) + "/" + fold.astype(str)
    parts = replace(outcomes.take(rows), count=shares[rows, fold], subject=subject)
    return replace(table, X=X, y=y, outcomes=parts, fold=fold)


def _given(table: Table, cells: np.ndarray) -> Folds:
    codes, labels = pd.factorize(cells, sort=True)
    if len(labels) < 2:
        raise InputError(f"{table.source}: data.fold has the same value in every row. It needs two or more.")
    if len(strays := np.flatnonzero(codes != codes[first_rows(table.outcomes)])):
        raise InputError(
            f"{table.source}: subject {table.y['id'].iloc[strays[0]]} has rows in several folds, so a model "
            "would be tested on a subject that it has seen. Give each subject one value of data.fold."
        )
    return Folds(codes, np.asarray(labels).tolist())


def _drawn(outcomes: Outcomes, count: int, seed: int) -> Folds:
    """Line the subjects up by outcome and time, and deal each `count` in a row to the folds at random.

    A cluster is dealt whole, as if it were one subject.
    """
    unit = "subjects" if outcomes.cluster is None else "clusters"
    outcomes = outcomes if outcomes.cluster is None else replace(outcomes, subject=outcomes.cluster)
    rng, n_subjects = np.random.default_rng(seed), outcomes.subject.max() + 1
    check_integer(f"compare.folds (at most the number of {unit})", count, 2, max(int(n_subjects), 2))
    cause, time = np.zeros(n_subjects, int), np.zeros(n_subjects)
    events = outcomes.cause != CENSORED
    cause[outcomes.subject[events]] = outcomes.cause[events]
    np.maximum.at(time, outcomes.subject, outcomes.time)
    hands = rng.permuted(np.tile(np.arange(count), (-(-n_subjects // count), 1)), axis=1)
    fold = np.empty(n_subjects, int)
    fold[np.lexsort((rng.random(n_subjects), time, cause, cause == CENSORED))] = hands.ravel()[:n_subjects]
    return Folds(fold[outcomes.subject], list(range(count)))
