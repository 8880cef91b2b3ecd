"""Writing result tables."""

import os
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from riskrace.notices import notify
from riskrace.runtime.files import atomic_write

FORMATS = ("csv", "parquet")
#: Arrow spells numbers on one core, so several slices of a table are spelt at once.
_THREADS, _SLICE_ROWS = 4, 1 << 16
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
    with atomic_write(path) as file, ThreadPoolExecutor(_THREADS) as pool:
        for number, part in enumerate([parts] if isinstance(parts, pd.DataFrame) else parts):
            if number == 0:
                file.write(part.head(0).to_csv(index=False, lineterminator="\n").encode())
            table = pa.table({str(name): _cells(part[name], _as_text) for name in part})
            slices = (table.slice(top, _SLICE_ROWS) for top in range(0, len(table), _SLICE_ROWS))
            while some := list(islice(slices, 2 * _THREADS)):
                file.writelines(pool.map(_lines, some))


def _lines(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(include_header=False))
    return sink.getvalue()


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
