"""Reading a table from a file."""

import os
from pathlib import Path

import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV or Parquet file."""
    frame = pd.read_parquet(path) if str(path).endswith(".parquet") else pd.read_csv(path)
    frame.attrs["source"] = Path(path).name
    return frame
