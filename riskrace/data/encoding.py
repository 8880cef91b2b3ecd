"""The one encoder of covariates: from a table of numbers and text to a design matrix."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data import limits
from riskrace.data.cells import fold
from riskrace.data.columns import listing, require_columns, tidy_names
from riskrace.data.covariates import Categorical, Feature, Numeric
from riskrace.data.screening import screen
from riskrace.data.tally import Tally
from riskrace.errors import InputError, suggest
from riskrace.notices import notify

__all__ = ["CovariateEncoder", "Feature", "as_frame"]

_KINDS: dict[str, type[Numeric] | type[Categorical]] = {"Numeric": Numeric, "Categorical": Categorical}


def as_frame(X: Any) -> pd.DataFrame:
    """Covariates as a DataFrame with tidy names. The columns of an array are named x0, x1, ..."""
    try:
        frame = _to_frame(X)
    except (ValueError, TypeError) as error:
        raise InputError(f"X must be a DataFrame or an array of shape (rows, columns): {error}.") from error
    if frame.shape[1] and list(frame.columns) == list(range(frame.shape[1])):
        frame = frame.set_axis([f"x{index}" for index in range(frame.shape[1])], axis=1)
        frame.attrs = {**frame.attrs, "by_position": True}
    return tidy_names(frame)


def paired_frame(X: Any, n_rows: int) -> pd.DataFrame:
    """`as_frame` for the covariates that go with `n_rows` outcomes. None stands for no covariates."""
    frame = as_frame(pd.DataFrame(index=range(n_rows)) if X is None else X)
    if len(frame) != n_rows:
        raise InputError(f"X has {len(frame):,} rows and y has {n_rows:,}. They must match.")
    return frame


def _to_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series):  # a row of a frame is indexed by names, a column by numbers or ids
        is_row = X.index.inferred_type == "string" and not isinstance(X.name, str)
        return X.to_frame().T.infer_objects() if is_row else X.to_frame()
    if isinstance(X, Mapping):
        return pd.DataFrame(dict(X) if any(map(pd.api.types.is_list_like, X.values())) else [dict(X)])
    if hasattr(X, "to_pandas"):
        return X.to_pandas()
    if isinstance(X, list) and X and isinstance(X[0], Mapping):
        return pd.DataFrame(X)
    array = X.toarray() if hasattr(X, "toarray") else np.asarray(X, object if isinstance(X, list) else None)
    if array.ndim != 2 and not array.dtype.names:
        raise ValueError(
            f"its shape is {array.shape}. Use reshape(-1, 1) for one column, (1, -1) for one row"
        )
    return pd.DataFrame(array).infer_objects()


@dataclass(frozen=True)
class CovariateEncoder:
    """Turns covariates into a finite design matrix, the same way in training and in prediction.

    Build one with `learn`. `inputs` names every column that it was given, even those it left out.
    """

    covariates: tuple[Numeric | Categorical, ...]
    inputs: tuple[str, ...]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that `transform` needs."""
        return tuple(covariate.column for covariate in self.covariates)

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """The columns of the design matrix. A constant covariate has none."""
        return tuple(feature for covariate in self.covariates for feature in covariate.features)

    @classmethod
    def learn(
        cls, X: Any, *, standardise: bool = True, counts: np.ndarray | None = None
    ) -> "CovariateEncoder":
        """Learn from the training rows. Without `standardise`, numbers are not scaled, logged or capped.

        Identifiers and dates are left out, unless ``attrs["screened"]`` says that the columns were chosen.
        With `counts`, the encoder is that of the rows repeated so often.
        """
        frame = as_frame(X)
        if not len(frame):
            raise InputError("X has no rows to learn from.")
        frame.attrs = {**frame.attrs, "first_row": 0}
        names = list(frame.columns) if frame.attrs.get("screened") else screen(frame)
        tallies = {name: Tally.of(frame, name, counts) for name in names}
        return cls.of_tallies(tallies, tuple(frame.columns), standardise=standardise)

    @classmethod
    def of_tallies(
        cls, tallies: Mapping[str, Tally], inputs: tuple[str, ...], *, standardise: bool = True
    ) -> "CovariateEncoder":
        """The encoder of the columns that have these tallies."""
        covariates = tuple(
            (Numeric if tally.is_numeric() else Categorical).learn(name, tally, standardise)
            for name, tally in tallies.items()
        )
        encoder = cls(covariates, inputs)
        limits.COLUMNS.check(len(encoder.features), "With a column for each category, the table")
        if constant := [covariate.column for covariate in covariates if not covariate.features]:
            notify(
                "constant_covariate",
                f"Empty or the same in every row, so without effect: {listing(constant)}.",
            )
        if logged := [feature.column for feature in encoder.features if feature.kind == "log"]:
            notify("log_covariate", f"Strongly skewed, so modelled on the log scale: {listing(logged)}.")
        return encoder

    def transform(self, X: Any) -> np.ndarray:
        """The float64 design, (rows, features). A frame's columns go by name, an array's by position."""
        frame = self._named(as_frame(X))
        names = require_columns(
            frame, self.columns, "The model needs every covariate that it was fitted with."
        )
        limits.TABLE_CELLS.check(len(frame) * len(self.features), frame.attrs.get("source", "The table"))
        design, start = np.zeros((len(frame), len(self.features)), order="F"), 0
        for covariate, name in zip(self.covariates, names, strict=True):
            covariate.fill(frame, name, design[:, start : start + len(covariate.features)])
            start += len(covariate.features)
        design -= [feature.centre for feature in self.features]
        design /= [feature.scale for feature in self.features]
        return design

    def typical_row(self) -> pd.DataFrame:
        """One row of medians and commonest levels."""
        return pd.DataFrame(
            {covariate.column: [covariate.typical()] for covariate in self.covariates}, index=[0]
        )

    def typical_rows(self, changed: Mapping[str, Any]) -> pd.DataFrame:
        """Copies of `typical_row` in which some columns run through the values given."""
        rows = self.typical_row().iloc[[0] * len(next(iter(changed.values())))].reset_index(drop=True)
        for name, values in changed.items():
            rows[name] = pd.Series(values)
        return rows

    def grid(self, column: str, points: int = 25) -> list[Any]:
        """A column's levels, its values if they are few, or `points` values across its central 95%."""
        return self._covariate(column).grid(points)

    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers rather than categories."""
        return isinstance(self._covariate(column), Numeric)

    def to_json(self) -> dict[str, Any]:
        """A document from which `from_json` builds an equal encoder."""
        covariates = [
            {"type": type(covariate).__name__, **asdict(covariate)} for covariate in self.covariates
        ]
        return {"covariates": covariates, "inputs": list(self.inputs)}

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "CovariateEncoder":
        """The encoder that `to_json` described."""
        covariates = []
        for entry in document["covariates"]:
            fields: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in entry.items()}
            fields["features"] = tuple(Feature(**feature) for feature in entry["features"])
            covariates.append(_KINDS[fields.pop("type")](**fields))
        return cls(tuple(covariates), tuple(document["inputs"]))

    def _named(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give the columns of an array the names that they had in training."""
        if not frame.attrs.get("by_position") or list(frame.columns) != [
            f"x{i}" for i in range(frame.shape[1])
        ]:
            return frame
        for names in (self.inputs, self.columns):
            if len(names) == frame.shape[1]:
                return frame.set_axis(list(names), axis=1)
        raise InputError(
            f"X has {frame.shape[1]} columns, and the model was fitted with {len(self.columns)}: "
            f"{listing(self.columns)}. Pass those in that order, or a DataFrame with their names."
        )

    def _covariate(self, column: str) -> Numeric | Categorical:
        if fold(column) not in self._by_name:
            raise InputError(f"The model has no covariate '{column}'.{suggest(column, self.columns)}")
        return self._by_name[fold(column)]

    @cached_property
    def _by_name(self) -> dict[str, Numeric | Categorical]:
        return {fold(covariate.column): covariate for covariate in self.covariates}
