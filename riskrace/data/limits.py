"""The largest inputs that riskrace accepts. Beyond them it refuses at once, and names the alternative."""

from dataclasses import dataclass

from riskrace.errors import InputError


@dataclass(frozen=True)
class Limit:
    """At most `most` of `unit`. `alternative` tells the user what to do with more."""

    most: int
    unit: str
    alternative: str

    def check(self, amount: int, subject: str) -> None:
        """Refuse an `amount` above the limit. `subject` starts the message, as in "Column 'ward'"."""
        if amount > self.most:
            raise InputError(f"{subject} exceeds the limit of {self.most:,} {self.unit}. {self.alternative}")


CAUSES = Limit(200, "causes", "Group the rarer causes, or check that data.event names the right column.")
CATEGORIES = Limit(
    2_000, "categories", "Group the rarer ones, leave the column out, or pool it as (1 | column)."
)
LEVELS = Limit(100_000, "strata or groups", "Group the rarer ones, or leave the column out.")
COLUMNS = Limit(50_000, "columns", "Screen them first, or replace them by their principal components.")
TABLE_CELLS = Limit(
    1_000_000_000,
    "cells (rows times columns, with one for each category)",
    "Use fewer rows at a time, group rare categories, or choose columns with data.covariates.",
)
LINE_BYTES = Limit(1 << 24, "bytes in a line", "Check that it is a table with one row on each line.")
GZIP_BYTES = Limit(1 << 31, "bytes once unpacked", "Unpack it first, or save it as Parquet.")
WORKBOOK_BYTES = Limit(1 << 30, "bytes once unpacked", "Save the sheet as CSV or Parquet.")
WORKBOOK_CELLS = Limit(30_000_000, "cells in a sheet", "Save the sheet as CSV or Parquet.")
