"""The one reader of tables. It goes by a file's content, not by its name."""

import codecs
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from riskrace.data import limits
from riskrace.data.cells import as_text, clean_text, label_order
from riskrace.data.columns import find_column, listing, require_columns, tidy_names
from riskrace.data.files.compression import blocks, is_gzip, open_bytes
from riskrace.data.files.delimited import parse
from riskrace.data.files.dialect import encoding_of, sniff
from riskrace.data.files.folders import partition_of, tables_in
from riskrace.data.files.workbook import read_workbook
from riskrace.data.numerals import decimal_mark, read_numbers
from riskrace.errors import InputError, suggest

#: The first bytes of each kind of file that is not delimited text.
_SIGNATURES = {
    "Parquet": (b"PAR1",),
    "xlsx": (b"PK\x03\x04",),
    "Stata": (
        b"<stata_dta>",
        *(bytes([release, order, 1]) for release in range(104, 116) for order in (1, 2)),
    ),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "SPSS": (b"$FL2", b"$FL3"),
    "xport": (b"HEADER RECORD*******",),
}
_FOREIGN = {
    "an old or password-protected Excel file": (b"\xd0\xcf\x11\xe0",),
    "an R data file": (b"RDX2\n", b"RDX3\n", b"X\n\x00\x00"),
    "compressed with something other than gzip": (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"),
}
_READERS = {"Stata": "read_dta", "SPSS": "read_sav", "sas7bdat": "read_sas7bdat", "xport": "read_xport"}
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) +HEADER RECORD!{7}")


def read_table(path: str | os.PathLike[str], encoding: str | None = None) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file, gzipped or not.

    The `encoding`, unless given, separator, decimal mark and header are worked out from the file. A column of
    numbers comes back as numbers, and any other as text without padding. Missing cells are NaN.
    ``attrs["source"]`` holds the file's name, which later messages use.
    """
    file = existing(path, encoding)
    if file.is_dir() and not any(file.rglob("*.parquet")):
        raise InputError(f"{file} is a folder. Name the file in it that holds the table.")
    frame = _read_folder(file, encoding) if file.is_dir() else _read_file(file, encoding)
    frame.attrs = {"source": file.name}
    if not len(frame):
        raise InputError(f"{file.name} has column names but no rows. Export it again with its rows.")
    return frame


def _read_file(file: Path, encoding: str | None) -> pd.DataFrame:
    kind = kind_of(file)
    with reading(file, kind):
        if kind == "text":
            dialect = sniff(file, encoding)
            frame = text_frame(list(dialect.names), parse(file, dialect), dialect.decimal)
        else:
            frame = _read_binary(file, kind, encoding)
    frame.attrs = {"source": file.name}
    return tidy_names(frame)


@contextmanager
def reading(file: Path, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong while a file is read into a refusal."""
    try:
        yield
    except (InputError, Warning):
        raise
    except MemoryError as error:
        raise InputError(
            f"{file.name} does not fit in memory. Save only the columns that you need."
        ) from error
    except UnicodeError as error:
        raise InputError(
            f"{file.name} cannot be decoded ({error}). Set data.encoding, or save it as CSV in UTF-8."
        ) from error
    except PermissionError as error:
        raise InputError(f"{file} cannot be opened. Check its permissions, or close it elsewhere.") from error
    except Exception as error:  # each library has its own errors for a damaged file
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{file.name} cannot be read as {kind}: it may be cut short or damaged ({reason}). "
            "Export it again."
        ) from error


def existing(path: Any, encoding: Any = None) -> Path:
    """The file or folder at a path, or a refusal."""
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"data.encoding={encoding} is not known. Name one such as cp1251 or gbk.") from None
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"The path of a table must be a file name, not {path!r}.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        near = suggest(file.name, os.listdir(file.parent)) if os.access(f"{file.parent}/.", os.R_OK) else ""
        raise InputError(f"There is no file {os.path.abspath(file)}.{near}")
    if not (file.is_file() or file.is_dir()):
        raise InputError(f"{file} is a pipe or a device. Save the table to a file first.")
    return file


def kind_of(path: Path) -> str:
    """One of the keys of `_SIGNATURES`, or "text"."""
    with reading(path, "a table"), open_bytes(path) as file:
        start = file.read(32)
    for description, signatures in _FOREIGN.items():
        if start.startswith(signatures):
            raise InputError(f"{path.name} is {description}. Save it as CSV, xlsx or Parquet.")
    return next((kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures)), "text")


def text_frame(names: list[str], columns: list[Any], decimal: str | None) -> pd.DataFrame:
    """Type the cells of a text file."""
    columns = [clean_text(text) for text in columns]
    return _frame(
        names, [read_numbers(text, name, decimal) for name, text in zip(names, columns, strict=True)]
    )


def _frame(names: list[str], columns: list[Any]) -> pd.DataFrame:
    """A frame of the Arrow columns that have a name or a cell."""
    kept = [index for index, cells in enumerate(columns) if names[index] or cells.null_count < len(cells)]
    frame = pa.table({str(index): columns[index] for index in kept}).to_pandas()
    return frame.set_axis([names[index] for index in kept], axis=1)


def _read_binary(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    with io.BytesIO(b"".join(blocks(path))) if is_gzip(path) else path.open("rb") as file:
        if kind == "xlsx":
            return _frame(*read_workbook(file, path.name))
        if kind == "Parquet":
            return tidy_cells(_read_parquet(file, path.name))
        return _read_statistical(file, kind, encoding, path.name)


def _read_folder(folder: Path, encoding: str | None) -> pd.DataFrame:
    """The parts one below the other, under the first one's spelling of the names."""
    parts: list[pd.DataFrame] = []
    cells = 0
    for file in tables_in(folder):
        inside = file.relative_to(folder)
        part = with_partition(_read_file(file, encoding), partition_of(inside))
        part.attrs = {"source": inside.as_posix()}
        limits.TABLE_CELLS.check(cells := cells + part.size, folder.name)
        parts.append(aligned(part, list(parts[0].columns), every=True) if parts else part)
    return joined([part for part in parts if len(part)] or parts).reset_index(drop=True)


def aligned(part: pd.DataFrame, names: list[str], *, every: bool) -> pd.DataFrame:
    """A part's columns under the first part's `names`. If those are `every` one, it may have no more."""
    own = require_columns(part, names, "Every file needs it.")
    if every and (more := [name for name in part.columns if name not in own]):
        raise InputError(
            f"{part.attrs['source']} has {listing(more)}, unlike the first file. Every file needs it."
        )
    return part[own].set_axis(names, axis=1)


def joined(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Parts one below the other. A column that one leaves empty has its type from the others."""
    filled = [part.dropna(axis=1, how="all") for part in parts]
    return pd.concat(filled).reindex(columns=parts[0].columns)


def with_partition(frame: pd.DataFrame, partition: tuple[tuple[str, str], ...]) -> pd.DataFrame:
    """A part of a table with the columns that only its folders name."""
    for name, value in partition:
        if find_column(frame, name) is None:
            cell = text_frame([name], [pa.array([value], pa.large_string())], None)[name]
            frame[name] = cell.repeat(len(frame)).array
    return frame


def _read_parquet(file: IO[bytes], source: str) -> pd.DataFrame:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(file)
    limits.COLUMNS.check(metadata.num_columns, source)
    limits.TABLE_CELLS.check(metadata.num_rows * metadata.num_columns, source)
    return pyarrow.parquet.ParquetFile(file).read(use_threads=False).to_pandas(ignore_metadata=True)


def _read_statistical(file: IO[bytes], kind: str, encoding: str | None, source: str) -> pd.DataFrame:
    """Value labels replace their codes, and give the order of the categories if every code has one.

    Otherwise they are plain text, so that a labelled 99 among ages is a stray word.
    """
    import pyreadstat

    read, content = getattr(pyreadstat, _READERS[kind]), file.read()
    if kind == "xport" and len(_MEMBER.findall(content)) > 1:
        raise InputError(f"{source} holds several data sets. Export the one to analyse by itself.")
    if kind == "xport" and not encoding:  # which does not record its own
        cells = read(io.BytesIO(content), encoding="ISO-8859-1")[0].select_dtypes(exclude="number")
        encoding = encoding_of("\n".join(map(str, cells.stack().unique())).encode("latin-1"), source)
    frame, about = read(
        io.BytesIO(content), encoding=encoding and codecs.lookup(encoding).name.replace("iso8", "iso-8")
    )
    frame = frame.astype(
        {
            name: "float32"
            for name, own in about.readstat_variable_types.items()
            if own == "float" and frame[name].dtype.kind == "f"
        }
    )
    for name, labels in about.variable_value_labels.items():
        known, levels = (
            frame[name].isin(labels),
            list(dict.fromkeys(labels[code] for code in sorted(labels, key=label_order))),
        )
        cells = frame[name].map(labels).astype(object).where(known, frame[name])
        frame[name] = cells.astype(pd.CategoricalDtype(levels)) if (known | cells.isna()).all() else cells
    return tidy_cells(frame)


def tidy_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Give the columns of a typed file the values that they would have in a CSV file."""
    names, frame = frame.columns, frame.set_axis(range(frame.shape[1]), axis=1)
    texts = {
        index: as_text(column.rename(names[index]))
        for index, column in frame.items()
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)
    }
    decimal = decimal_mark(texts.values())
    for index, text in texts.items():
        frame[index] = read_numbers(text, names[index], decimal).to_pandas()
    for index in frame.select_dtypes("float32").columns:  # 6.76 rather than 6.760000228881836
        frame[index] = pa.array(frame[index]).cast(pa.string()).cast(pa.float64()).to_pandas()
    return frame.set_axis(names, axis=1)
