"""Predictions as tidy frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskrace.curves import Band


def tidy(
    band: Band, kind: str, causes: Sequence[Any], times: np.ndarray, ids: np.ndarray | None = None
) -> pd.DataFrame:
    """Lay a band out with one line for each row, cause and time, without copying it."""
    n_rows, n_causes, n_times = band.estimate.shape
    columns = row_labels(n_rows, n_causes * n_times, ids)
    if kind != "survival":
        codes = np.repeat(np.arange(n_causes, dtype=np.int16), n_times)
        if any(isinstance(cause, str) for cause in causes):
            columns["cause"] = pd.Categorical.from_codes(np.tile(codes, n_rows), categories=list(causes))
        else:
            columns["cause"] = np.tile(np.asarray(causes)[codes], n_rows)
    columns["time"] = np.tile(times, n_rows * n_causes)
    columns.update(zip((kind, "lower", "upper"), (part.reshape(-1) for part in band), strict=True))
    return pd.DataFrame(columns, copy=False)


def row_labels(n_rows: int, lines: int, ids: np.ndarray | None) -> dict[str, Any]:
    """The first column of a frame with some `lines` for each row: ``row``, or ``id`` if there are ids."""
    if ids is None:
        return {"row": np.repeat(np.arange(n_rows), lines)}
    if ids.dtype.kind in "biuf":
        return {"id": np.repeat(ids, lines)}
    codes, labels = pd.factorize(ids)
    return {"id": pd.Categorical.from_codes(np.repeat(codes.astype(np.int32), lines), labels)}
