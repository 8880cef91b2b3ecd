"""Reading files, validating outcomes and encoding covariates."""

from riskrace.data.bundled import load_dataset
from riskrace.data.files.reading import read_table

__all__ = ["load_dataset", "read_table"]
