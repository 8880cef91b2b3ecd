"""Rows that stand for more or less than one subject: counts, sampling weights and clusters."""

from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.cells import label_key, spellings, to_numbers
from riskrace.data.columns import refuse_rows

WEIGHTINGS = ("count", "weight", "cluster")
#: Beyond this, a float no longer holds every whole number.
_MOST = 2.0**53


def read_weightings(frame: pd.DataFrame, subject: np.ndarray) -> dict[str, np.ndarray]:
    """Those of the `WEIGHTINGS` that the outcome columns have, checked. Clusters become codes."""
    found = {role: read_amounts(frame, role) for role in ("count", "weight") if role in frame}
    if "cluster" in frame:
        codes, texts = spellings(frame["cluster"])
        refuse_rows(frame, "cluster", codes < 0, "is empty", "Every row needs its cluster.")
        keys = pd.Series([label_key(text) for text in texts.to_pylist()], dtype=object)
        found["cluster"] = pd.factorize(keys)[0][codes]
    for role in ("count", "cluster"):
        if role in found and "id" in frame:
            first = found[role][np.unique(subject, return_index=True)[1]]
            remedy = f"All rows with one id need the same {role}."
            refuse_rows(frame, role, found[role] != first[subject], "changes within a subject", remedy)
    return found


def read_amounts(frame: pd.DataFrame, role: str) -> np.ndarray:
    """The counts or the weights of the outcome columns, checked."""
    values, stray = to_numbers(frame[role])
    remedy = (
        "A count is the number of subjects that a row stands for: 0, 1, 2, ..."
        if role == "count"
        else "A sampling weight is a number from 0 up."
    )
    refuse_rows(frame, role, stray, "is not a number", remedy)
    refuse_rows(frame, role, np.isnan(values), "is empty", remedy)
    refuse_rows(frame, role, values < 0, "is negative", remedy)
    refuse_rows(frame, role, values > _MOST, "is too large", remedy)
    if role == "weight":
        return values
    remedy += " For sampling weights, use data.weight."
    refuse_rows(frame, role, values % 1 != 0, "is not a whole number", remedy)
    return values.astype(np.int64)


def repeated_quantiles(values: np.ndarray, counts: np.ndarray, shares: Any) -> np.ndarray:
    """What ``np.quantile`` gives for sorted `values`, each repeated `counts` times."""
    ends = np.cumsum(counts)
    ranks = np.asarray(shares) * (ends[-1] - 1)
    below, above = (values[np.searchsorted(ends, f(ranks), "right")] for f in (np.floor, np.ceil))
    return below + (above - below) * (ranks % 1)
