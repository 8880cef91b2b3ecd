"""A table with its roles, as every check sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.cells import holds_numbers, to_numbers
from riskrace.data.checks.leaks import find_leaks
from riskrace.data.outcomes.roles import Roles, is_default
from riskrace.data.outcomes.validation import Outcomes

#: Most checks look at a random sample of a larger table.
_MOST_ROWS, _MOST_CELLS = 20_000, 1 << 22


@dataclass(frozen=True, eq=False)
class Layout:
    """A plain table, and what was made of it.

    Attributes
    ----------
    y, outcomes
        The outcome columns by role, and the validator's reading of them.
    others, covariates
        The columns without a role, and the names of those that the model would get.
    data
        The settings. One that is given answers the question that names it.
    """

    frame: pd.DataFrame
    roles: Roles
    y: pd.DataFrame
    outcomes: Outcomes
    others: pd.DataFrame
    covariates: list[str]
    data: Mapping[str, Any]

    @cached_property
    def sample(self) -> "Layout":
        """The same, with few enough rows to sort."""
        size, rows = max(min(_MOST_ROWS, _MOST_CELLS // max(self.others.shape[1], 1)), 500), len(self.y)
        chosen = np.sort(np.random.default_rng(0).choice(rows, min(size, rows), replace=False))
        tables: dict[str, Any] = {name: vars(self)[name].iloc[chosen] for name in ("frame", "y", "others")}
        tables["others"].attrs = {}
        return replace(self, outcomes=self.outcomes.take(chosen), **tables)

    @cached_property
    def leaks(self) -> dict[str, str]:
        """The columns that give the outcome away, each with a reason that continues "It ..."."""
        return find_leaks(self.others, self.outcomes)

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The other columns that hold numbers."""
        return {
            str(name): to_numbers(cells)[0] for name, cells in self.others.items() if holds_numbers(cells)
        }

    @cached_property
    def time(self) -> np.ndarray:
        """The times as they were written."""
        return np.where(self.outcomes.timed, self.outcomes.recorded(), np.nan)

    @property
    def listed(self) -> bool:
        """Whether the user chose the covariates."""
        return self.data.get("covariates") is not None

    @property
    def unclaimed(self) -> list[str]:
        """The other columns, less those that the user called covariates."""
        return [name for name in self.others.columns if not self.chosen(name)]

    def chosen(self, name: str) -> bool:
        """Whether the user called a column a covariate."""
        return name in self.roles.named or (self.listed and name in self.covariates)

    @property
    def fitted(self) -> list[str]:
        """The `covariates` that remain once the leaks are left out."""
        return [name for name in self.covariates if self.chosen(name) or name not in self.leaks]

    @property
    def guessed(self) -> bool:
        """Whether the settings leave it open which labels mean censored."""
        return is_default(self.data.get("censored", 0))

    def unset(self, role: str) -> bool:
        """Whether a role has no column, and was not turned off."""
        return role not in self.y and self.data.get(role) is None

    def name(self, role: str) -> str:
        """What the user calls the column of a role."""
        return str(self.y.attrs["names"][role])
