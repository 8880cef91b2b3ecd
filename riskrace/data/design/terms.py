"""The one way from a table of numbers and text to a `Design`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data import limits
from riskrace.data.cells import fold
from riskrace.data.columns import counted, find_column, listing, quote, require_columns, tidy_names
from riskrace.data.design.covariates import Categorical, Feature, Numeric
from riskrace.data.design.imputer import MOST_JOINT, Imputer, Variable
from riskrace.data.design.matrix import Design
from riskrace.data.design.tally import Tally
from riskrace.data.labels import coded
from riskrace.data.units import to_quantities
from riskrace.errors import InputError, suggest
from riskrace.notices import collect_notices, notify

__all__ = ["Terms", "Feature", "as_frame"]

_KINDS: dict[str, type[Numeric] | type[Categorical]] = {"Numeric": Numeric, "Categorical": Categorical}


def as_frame(X: Any, names: Sequence[Sequence[str]] = ()) -> pd.DataFrame:
    """Covariates as a DataFrame with tidy names.

    The columns of an array take the first of `names` that has their number, or else x0, x1, ...
    """
    try:
        frame = _to_frame(X)
    except (ValueError, TypeError) as error:
        raise InputError(f"X must be a DataFrame or an array of shape (rows, columns): {error}.") from error
    if (width := frame.shape[1]) and list(frame.columns) == list(range(width)):
        fitting = [one for one in names or [[f"x{index}" for index in range(width)]] if len(one) == width]
        if not fitting:
            raise InputError(
                f"X has {width} columns, and the model was fitted with {len(names[-1])}: "
                f"{listing(names[-1])}. Pass those in that order, or a DataFrame with their names."
            )
        frame = frame.set_axis(list(fitting[0]), axis=1)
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
class Terms:
    """Turns covariates into a finite design matrix, the same way in training and in prediction.

    Each of `covariates` is a term, which knows its features and the column behind them. `inputs` names every
    column that the fit was given, even those it left out. With an `imputer`, a design marks its gaps.
    """

    covariates: tuple[Numeric | Categorical, ...]
    inputs: tuple[str, ...]
    imputer: Imputer | None = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that `design` needs."""
        return tuple(dict.fromkeys(covariate.column for covariate in self.covariates))

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """The columns of the design matrix. A constant covariate has none."""
        return tuple(feature for covariate in self.covariates for feature in covariate.features)

    @classmethod
    def learn(
        cls, X: Any, *, standardise: bool = True, counts: np.ndarray | None = None, impute: bool = False
    ) -> "Terms":
        """Learn every column from the training rows, each repeated `counts` times.

        Without `standardise`, numbers are not scaled, logged or capped.
        """
        frame = as_frame(X)
        if not len(frame):
            raise InputError("X has no rows to learn from.")
        frame.attrs = {**frame.attrs, "first_row": 0}
        tallies = {name: Tally.of(frame, name, counts) for name in frame.columns}
        return cls.of_tallies(tallies, standardise=standardise, impute=impute)

    @classmethod
    def plain(cls, frame: pd.DataFrame) -> "Terms":
        """Terms that only know the kind and the categories of every column."""
        with collect_notices():
            return cls.learn(frame, standardise=False)

    @classmethod
    def of_tallies(
        cls, tallies: Mapping[str, Tally], *, standardise: bool = True, impute: bool = False
    ) -> "Terms":
        """The terms of the columns with these tallies. An imputer has yet to learn how they go together."""

        def learn(name: str, tally: Tally) -> Numeric | Categorical:
            kind = Numeric if tally.is_numeric() else Categorical
            if impute and (whole := kind.learn(name, replace(tally, missing=0), standardise)).features:
                return whole
            return kind.learn(name, tally, standardise)  # of a column with one value, only its gaps tell

        covariates = tuple(map(learn, tallies, tallies.values()))
        terms = cls(covariates, tuple(tallies))
        limits.COLUMNS.check(len(terms.features), "With a column for each category, the table")
        if constant := [covariate.column for covariate in covariates if not covariate.features]:
            notify(
                "constant_covariate",
                f"Empty or the same in every row, so without effect: {listing(constant)}.",
            )
        if logged := [feature.column for feature in terms.features if feature.kind == "log"]:
            notify("log_covariate", f"Strongly skewed, so modelled on the log scale: {listing(logged)}.")
        return replace(terms, imputer=terms._unlearnt(tallies)) if impute and terms.features else terms

    def _unlearnt(self, tallies: Mapping[str, Tally]) -> Imputer:
        laws = [
            one.law(tallies[one.column]) if one.features and one.features[-1].kind != "missing" else ((), ())
            for one in self.covariates
        ]
        joint: list[int] = []
        for one, place in sorted(
            zip(self.covariates, self._places, strict=True),
            key=lambda pair: not tallies[pair[0].column].missing,
        ):
            joint += range(place.start, place.stop) if len(joint) + len(one.features) <= MOST_JOINT else ()
        return Imputer(tuple(law[0] for law in laws), tuple(law[1] for law in laws), tuple(sorted(joint)))

    def variables(self, design: Design) -> list[Variable]:
        """The covariates in which a design has gaps."""
        if design.gaps is None or not self.imputer:
            return []
        found = []
        for number in np.flatnonzero(design.gaps.any(axis=0)).tolist():
            column, values = self.columns[number], self.imputer.values[number]
            tables = [_encoded(one, values) for one in self.covariates if one.column == column]
            places = np.flatnonzero([feature.column == column for feature in self.features])
            found.append(Variable(number, places, np.hstack(tables)))
        return found

    def variants(self, design: Design) -> list[Design]:
        """Complete versions of rows with gaps, which together stand for what they might hold."""
        assert self.imputer
        return list(self.imputer.variants(self.variables(design), design))

    def typical(self, design: Design) -> Design:
        """A design with the mean of its `variants` in its gaps."""
        if design.gaps is None:
            return design
        matrix, rows = design.matrix.copy(), design.gaps.any(axis=1)
        matrix[rows] = np.mean([one.matrix for one in self.variants(design[rows])], axis=0)
        return replace(design, matrix=matrix, gaps=None)

    def completed(self, design: Design) -> Design:
        """A design with one draw in each gap, for rows that are averaged over."""
        if design.gaps is None or not self.imputer:
            return design
        return self.imputer.completed(self.variables(design), design)

    def rows(self, X: Any) -> pd.DataFrame:
        """Raw rows. A frame's columns go by name, an array's by position, and None is one row without any."""
        if X is None:
            return pd.DataFrame(index=range(1))
        return as_frame(X, (self.inputs, self.columns)) if self.columns else as_frame(X)[[]]

    def design(self, X: Any, *, lenient: bool = False) -> Design:
        """The float64 design of some `rows`. If `lenient`, an unseen category is no fault."""
        frame = self.rows(X)
        require_columns(frame, self.columns, "The model needs every covariate that it was fitted with.")
        limits.TABLE_CELLS.check(len(frame) * len(self.features), frame.attrs.get("source", "The table"))
        matrix = np.empty((len(frame), len(self.features)), order="F")
        matrix, empty = self._filled(matrix, frame, self.columns, lenient)
        gaps = np.zeros((len(frame) * bool(empty), len(self.columns)), bool)
        for covariate, cells in empty.items():
            number, count = self.columns.index(covariate.column), cells.sum()
            imputed = bool(self.imputer and self.imputer.values[number])
            gaps[:, number] = cells & imputed
            fate = "imputed from the other columns" if imputed else covariate.stand_in
            message = f"Column {quote(covariate.column)} has {counted(count, 'missing cell')}, {fate}."
            notify("missing_covariate", message, count)
        return Design(matrix, gaps=gaps if gaps.any() else None)

    def what_if(self, rows: pd.DataFrame, design: Design, column: str, cells: Any) -> Design:
        """The design of `rows`, had a column held other cells. Other terms come from a complete `design`."""
        name, rows = self._covariate(column).column, rows.copy(deep=False)
        rows[find_column(rows, name)] = cells
        rows.attrs = {}
        return Design(self._filled(design.matrix.copy(), rows, [name], False)[0])

    def places(self, covariate: Numeric | Categorical) -> slice:
        """Where a term's features lie in the matrix."""
        return self._places[self.covariates.index(covariate)]

    def read(self, frame: pd.DataFrame, column: str) -> pd.Series:
        """A covariate's values as its term reads them: numbers, or categories in their order."""
        cells = frame[find_column(frame, column)]
        if self.is_numeric(column):
            return pd.Series(to_quantities(cells)[0])
        levels = self.grid(column)
        return pd.Series(pd.Categorical.from_codes(coded(cells, levels), levels))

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
        """A document from which `from_json` builds equal terms."""
        covariates = [
            {"type": type(covariate).__name__, **asdict(covariate)} for covariate in self.covariates
        ]
        return {
            "covariates": covariates,
            "inputs": list(self.inputs),
            "imputer": self.imputer and asdict(self.imputer),
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Terms":
        """The terms that `to_json` described."""
        covariates = []
        for entry in document["covariates"]:
            fields: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in entry.items()}
            fields["features"] = tuple(Feature(**feature) for feature in entry["features"])
            covariates.append(_KINDS[fields.pop("type")](**fields))
        imputer = document.get("imputer")
        return cls(tuple(covariates), tuple(document["inputs"]), imputer and Imputer.from_json(imputer))

    def _filled(
        self, matrix: np.ndarray, frame: pd.DataFrame, columns: Sequence[str], lenient: bool
    ) -> tuple[np.ndarray, dict[Numeric | Categorical, np.ndarray]]:
        """The matrix with some columns encoded, and the empty cells of those that have any."""
        names, empty = dict(zip(columns, require_columns(frame, columns, ""), strict=True)), {}
        for covariate, place in zip(self.covariates, self._places, strict=True):
            if covariate.column in names:
                (out := matrix[:, place]).fill(0)
                if (cells := covariate.fill(frame, names[covariate.column], out, lenient)).any():
                    empty[covariate] = cells
                out -= [feature.centre for feature in covariate.features]
                out /= [feature.scale for feature in covariate.features]
        return matrix, empty

    @cached_property
    def _places(self) -> list[slice]:
        return [
            slice(*ends) for ends in pairwise(np.cumsum([0, *(len(one.features) for one in self.covariates)]))
        ]

    def _covariate(self, column: str) -> Numeric | Categorical:
        if fold(column) not in self._by_name:
            raise InputError(f"The model has no covariate '{column}'.{suggest(column, self.columns)}")
        return self._by_name[fold(column)]

    @cached_property
    def _by_name(self) -> dict[str, Numeric | Categorical]:
        return {fold(covariate.column): covariate for covariate in self.covariates}


@lru_cache(maxsize=1024)
def _encoded(covariate: Numeric | Categorical, values: tuple[Any, ...]) -> np.ndarray:
    with collect_notices():
        return Terms((covariate,), ()).design(pd.DataFrame({covariate.column: values})).matrix
