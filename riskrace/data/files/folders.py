"""The parts of a table that is kept in a folder."""

from pathlib import Path
from urllib.parse import unquote

from riskrace.errors import InputError
from riskrace.notices import notify

_SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".csv.gz", ".tsv.gz")
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_EMPTY_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def partition_of(inside: Path) -> tuple[tuple[str, str], ...]:
    """The ``column=value`` of the folders on the way to a part."""
    pairs = [unquote(folder).split("=", 1) for folder in inside.parts[:-1] if "=" in folder]
    return tuple((name, "" if value == _EMPTY_PARTITION else value) for name, value in pairs)


def tables_in(folder: Path) -> list[Path]:
    """The Parquet and CSV files under a folder, except those hidden or marked by an underscore."""
    if logs := [name for name in _LOGS if any(folder.glob(name))]:
        raise InputError(
            f"{folder.name} is a {_LOGS[logs[0]]} table, whose deleted and replaced rows are still in its "
            "files. Export the current table as plain Parquet."
        )
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(folder).parts)
    ]
    tables = [file for file in files if file.name.lower().endswith(_SUFFIXES)]
    if not tables:
        raise InputError(f"{folder} holds no file that ends in {', '.join(_SUFFIXES)}. Name the file itself.")
    if others := len(files) - len(tables):
        example = next(file.name for file in files if not file.name.lower().endswith(_SUFFIXES))
        message = f"{folder.name} holds files that are neither Parquet nor CSV, such as {example}."
        notify("files_skipped", f"{message} They were not read.", others)
    return tables
