"""Writing result tables."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from riskrace.notices import notify
from riskrace.runtime.files import atomic_write

FORMATS = ("csv", "parquet")
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.]*$)")


def write_table(path: str | os.PathLike[str], parts: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or its parts one after another, as CSV or Parquet: whichever ends the file's name."""
    (write_parquet if os.fspath(path).endswith(".parquet") else write_csv)(path, parts)


def write_parquet(path: str | os.PathLike[str], parts: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or its parts with the types of the first, as Parquet. NaN becomes null."""
    with atomic_write(path) as file, ExitStack() as stack:
        writer = None
        for part in [parts] if isinstance(parts, pd.DataFrame) else parts:
            table = pa.table({str(name): _cells(part[name], str) for name in part})
            if writer is None:
                repeating = [name for name in table.column_names if name in ("cause", "time")]
                writer = pyarrow.parquet.ParquetWriter(file, table.schema, use_dictionary=repeating)
                stack.enter_context(writer)
            writer.write_table(table.cast(writer.schema))


def write_csv(path: str | os.PathLike[str], parts: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or its parts one after another, as UTF-8 CSV. NaN becomes an empty cell."""
    with atomic_write(path) as file:
        for number, part in enumerate([parts] if isinstance(parts, pd.DataFrame) else parts):
            if number == 0:
                file.write(part.head(0).to_csv(index=False, lineterminator="\n").encode())
            table = pa.table({str(name): _cells(part[name], _as_text) for name in part})
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))


def _cells(column: pd.Series, spell: Callable[[str], str]) -> pa.Array:
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True)
    codes, labels = pd.factorize(column)
    texts = pa.array([spell(str(label)) for label in labels], pa.string())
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
