"""Outcomes that come as flags: one that marks the censored, or one for each cause."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from riskrace.data.cells import Label, recode, spellings
from riskrace.data.columns import quote, refuse_rows

YES_NO: dict[Label, int] = dict.fromkeys((1, "yes", "y", "t", "x", "checked", "ja", "oui", "si", "sí"), 1)
YES_NO |= dict.fromkeys((0, "no", "n", "f", "unchecked", "nein", "non"), 0)


def flagged(frame: pd.DataFrame, name: str) -> pd.Series:
    """1 where a censoring flag is off, and 0 where it has any positive code."""
    codes, texts = spellings(frame[name])
    flag = recode(
        codes,
        texts.to_pylist(),
        lambda key: 1 if isinstance(key, int) and key > 0 else YES_NO.get(key, -1),
        -1,
    )
    remedy = "It needs 0 for an event and a positive code for a censored row. Or set data.censored."
    refuse_rows(frame, name, flag < 0, "does not say whether the row is censored", remedy)
    return pd.Series(1 - flag, frame.index)


def marks(frame: pd.DataFrame, name: str) -> np.ndarray:
    """Which rows a cause's column of flags marks."""
    codes, texts = spellings(frame[name])
    marked = recode(codes, texts.to_pylist(), lambda key: YES_NO.get(key, -1), 0)
    refuse_rows(frame, name, marked < 0, "is neither 0 nor 1", "Each cause's column needs one of them.")
    return marked > 0


def first_marked(frame: pd.DataFrame, times: Mapping[str, np.ndarray]) -> tuple[pd.Series, np.ndarray]:
    """The column with the earliest of `times`, which are inf where it marks nothing; and that time."""
    names, earliest = list(times), np.min(list(times.values()), axis=0)
    cause = np.zeros(len(frame), np.int32)
    for number, name in enumerate(names, 1):
        own = (times[name] == earliest) & np.isfinite(earliest)
        if (twice := own & (cause > 0)).any():
            fault = f"marks an event, and so does {quote(names[cause[twice][0] - 1])} at the same time,"
            refuse_rows(frame, name, twice, fault, "Follow-up ends at the first event: mark only that one.")
        cause[own] = number
    return pd.Series(pd.Categorical.from_codes(cause, pd.Index(["0", *names])), frame.index), earliest
