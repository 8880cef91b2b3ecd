"""Writing result tables."""

import os
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from riskrace.files import atomic_write
from riskrace.notices import notify

_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.]*$)")


def write_csv(path: str | os.PathLike[str], parts: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or its parts one after another, as UTF-8 CSV. NaN becomes an empty cell."""
    with atomic_write(path) as file:
        for number, part in enumerate([parts] if isinstance(parts, pd.DataFrame) else parts):
            if number == 0:
                file.write(part.head(0).to_csv(index=False, lineterminator="\n").encode())
            table = pa.table({str(name): _cells(part[name]) for name in part})
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True)
    codes, labels = pd.factorize(column)
    texts = pa.array([_as_text(str(label)) for label in labels], pa.string())
    return pa.DictionaryArray.from_arrays(pa.array(codes.astype(np.int32), mask=codes < 0), texts)


def _as_text(label: str) -> str:
    if not _FORMULA.match(label):
        return label
    notify(
        "formula_label",
        "In CSV files, labels that start with =, +, - or @ follow an apostrophe, "
        "so that a spreadsheet shows them as text and does not compute them.",
    )
    return f"'{label}"
