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
from riskrace.data.columns import (
    counted,
    find_column,
    listing,
    quote,
    refuse_rows,
    require_columns,
    tidy_names,
)
from riskrace.data.design.covariates import NEW, NO_EFFECT, Categorical, Covariate, Feature, Levels, Numeric
from riskrace.data.design.formula import Formula, Variables
from riskrace.data.design.imputer import MOST_JOINT, VARIANTS, Imputer, Variable
from riskrace.data.design.matrix import Design, Expanded
from riskrace.data.design.tally import Tally
from riskrace.data.grammar import Node, columns_of, has_dot, parse, used_columns
from riskrace.data.labels import coded
from riskrace.data.units import to_quantities
from riskrace.errors import InputError, suggest
from riskrace.notices import collect_notices, notify

__all__ = ["Terms", "Feature", "as_frame"]

_KINDS: dict[str, type[Covariate]] = {"Numeric": Numeric, "Categorical": Categorical, "Levels": Levels}
#: A category with more levels than this is pooled unasked, by a model that can.
MANY_LEVELS = 30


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

    Each of `covariates` encodes one column. `inputs` names every column that the fit was given, even those it
    left out. With an `imputer`, a design marks its gaps. A `formula` expands the design for the model.
    """

    covariates: tuple[Covariate, ...]
    inputs: tuple[str, ...]
    imputer: Imputer | None = None
    formula: Formula | None = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that `design` needs."""
        return tuple(dict.fromkeys(covariate.column for covariate in self.covariates))

    @cached_property
    def encoded(self) -> tuple[Feature, ...]:
        """The columns of a design. A constant covariate has none."""
        return tuple(feature for covariate in self.covariates for feature in covariate.features)

    @property
    def features(self) -> tuple[Feature, ...]:
        """The columns of an expanded design, which a model sees."""
        return self.formula.features if self.formula else self.encoded

    @cached_property
    def varied(self) -> list[str]:
        """The columns that have an effect to report."""
        own = columns_of(self.formula.effects) if self.formula else self.columns
        return [name for name in own if any(one.kind != "missing" for one in self._covariate(name).features)]

    @property
    def factors(self) -> list[Levels]:
        """The columns whose levels are pooled, in the order of a design's groups."""
        own = (
            [self._covariate(name) for name in columns_of(self.formula.terms, "group")]
            if self.formula
            else []
        )
        return [one for one in own if isinstance(one, Levels)]

    @property
    def cuts(self) -> np.ndarray:
        """The times at which an effect changes."""
        return self.formula.cuts if self.formula else np.empty(0)

    @property
    def strata(self) -> list[str]:
        """The name of each stratum."""
        own = (
            [self._covariate(name) for name in columns_of(self.formula.terms, "strata")]
            if self.formula
            else []
        )
        return [
            ", ".join(f"{one.column}={one.grid(0)[k]}" for one, k in zip(own, levels, strict=True))
            for levels in (self.formula.strata if self.formula else ())
        ]

    @property
    def named_terms(self) -> dict[str, np.ndarray]:
        """The positions among `features` of each term that has coefficients, spelt as R does."""
        if not self.formula:
            return {
                one.column: np.arange(own.start, own.stop)
                for one, own in zip(self.covariates, self._places, strict=True)
            }
        ends = pairwise(np.cumsum([0, *self.formula.sizes]))
        return {
            ":".join(map(str, term)): np.arange(*own)
            for term, own in zip(self.formula.effects, ends, strict=True)
        }

    @classmethod
    def learn(cls, X: Any, *, counts: np.ndarray | None = None, **options: Any) -> "Terms":
        """Learn from the training rows, each repeated `counts` times. `of_tallies` has the `options`."""
        frame = as_frame(X)
        if not len(frame):
            raise InputError("X has no rows to learn from.")
        frame.attrs = {"first_row": 0, **frame.attrs}
        names = used_columns(options.get("formula"), list(frame.columns), list(frame.columns))
        terms = cls.of_tallies(
            {name: Tally.of(frame, name, counts) for name in names}, frame, counts, **options
        )
        return replace(terms, inputs=tuple(frame.columns))

    @classmethod
    def plain(cls, frame: pd.DataFrame) -> "Terms":
        """Terms that only know the kind and the categories of every column."""
        with collect_notices():
            return cls.learn(frame, standardise=False, pool=True)

    @classmethod
    def of_tallies(
        cls,
        tallies: Mapping[str, Tally],
        rows: pd.DataFrame,
        counts: np.ndarray | None = None,
        *,
        standardise: bool = True,
        impute: bool = False,
        formula: str | None = None,
        pool: bool = False,
    ) -> "Terms":
        """The terms of the columns with these tallies. A `formula` learns from `rows`, which may be a sample.

        Without `standardise`, numbers are not scaled, logged or capped. With `pool`, the categories that have
        many levels become groups. An imputer has yet to learn how the columns go together.
        """
        said = _said(formula, list(rows.columns), tallies, pool)
        parsed = said.terms if said else []
        groups, strata = columns_of(parsed, "group"), columns_of(parsed, "strata")
        factors, computed = (
            columns_of(parsed, "factor"),
            [name for one in (said.expressions() if said else ()) for name in one.names],
        )
        computed += columns_of(parsed, "ns", "offset")
        if twice := set(groups + strata) & set(columns_of(said.effects if said else ())) | set(groups) & set(
            strata
        ):
            raise InputError(
                f"data.formula has {listing(sorted(twice))} as strata or groups, and in another term too."
            )

        def learn(name: str, tally: Tally) -> Covariate:
            if name in groups + strata:
                return Levels.learn(name, tally, name in groups)
            kind = Numeric if name not in factors and tally.is_numeric() else Categorical
            scaled = standardise and name not in computed
            if impute and (whole := kind.learn(name, replace(tally, missing=0), scaled)).features:
                return whole
            return kind.learn(name, tally, scaled)  # of a column with one value, only its gaps tell

        covariates = tuple(learn(name, tallies[name]) for name in (columns_of(parsed) if said else tallies))
        terms = cls(covariates, tuple(tallies))
        limits.COLUMNS.check(len(terms.features), "With a column for each category, the table")
        if constant := [covariate.column for covariate in covariates if not covariate.features]:
            notify(
                "constant_covariate",
                f"Empty or the same in every row, so without effect: {listing(constant)}.",
            )
        if logged := [feature.column for feature in terms.features if feature.kind == "log"]:
            notify("log_covariate", f"Strongly skewed, so modelled on the log scale: {listing(logged)}.")
        terms = replace(terms, imputer=terms._unlearnt(tallies)) if impute and terms.features else terms
        if said is None:
            return terms
        with collect_notices():
            design = replace(terms, formula=said).design(rows)
        known = {} if design.gaps is None else dict(zip(terms.columns, ~design.gaps.T, strict=True))
        variables = terms.variables_in(design)
        counts = np.ones(len(design), int) if counts is None else counts
        return replace(terms, formula=said.learnt(variables, counts, known, standardise))

    def expanded(self, design: Design, start: Any = 0.0) -> Expanded:
        """A complete design as the model sees it, in the periods that begin at `start`."""
        if isinstance(design, Expanded):
            return design
        if self.formula is None:
            return Expanded(design.matrix)
        return self.formula.expanded(self.variables_in(design), len(design), start)

    def variables_in(self, design: Design) -> Variables:
        """What a formula reads."""
        pairs = zip(self.covariates, self._places, strict=True)
        return Variables({one.column: (one, design.matrix[:, own]) for one, own in pairs})

    def values_of(self, node: Node, changed: Mapping[str, Any]) -> np.ndarray:
        """An expression of a formula in some `typical_rows`."""
        with collect_notices():
            design = self.design(self.typical_rows(changed))
        return np.asarray(self.variables_in(design).number(node))

    def vague(self, design: Design) -> np.ndarray:
        """Which rows have a gap or a new level, and so stand for several `variants`."""
        found = np.zeros(len(design), bool) if design.gaps is None else design.gaps.any(axis=1)
        return np.asarray(
            found
            if isinstance(design, Expanded)
            else found | (design.matrix[:, self._pooled] == NEW).any(axis=1)
        )

    @cached_property
    def _pooled(self) -> list[int]:
        pairs = zip(self.covariates, self._places, strict=True)
        return [own.start for one, own in pairs if isinstance(one, Levels) and one.pooled]

    def _unlearnt(self, tallies: Mapping[str, Tally]) -> Imputer:
        laws = [
            ((), ())
            if isinstance(one, Levels) or not one.features or one.features[-1].kind == "missing"
            else one.law(tallies[one.column])
            for one in self.covariates
        ]
        joint: list[int] = []
        for one, place in sorted(
            zip(self.covariates, self._places, strict=True),
            key=lambda pair: not tallies[pair[0].column].missing,
        ):
            if len(joint) + len(one.features) <= MOST_JOINT and not isinstance(one, Levels):
                joint += range(place.start, place.stop)
        return Imputer(tuple(law[0] for law in laws), tuple(law[1] for law in laws), tuple(sorted(joint)))

    def variables(self, design: Design) -> list[Variable]:
        """The covariates in which a design has gaps."""
        if design.gaps is None or not self.imputer:
            return []
        found = []
        for number in np.flatnonzero(design.gaps.any(axis=0)).tolist():
            column, values = self.columns[number], self.imputer.values[number]
            tables = [_encoded(one, values) for one in self.covariates if one.column == column]
            places = np.flatnonzero([feature.column == column for feature in self.encoded])
            found.append(Variable(number, places, np.hstack(tables)))
        return found

    def variants(self, design: Design) -> list[Design]:
        """Complete versions of `vague` rows, which together stand for what they might hold."""
        found = [design] * VARIANTS
        if design.gaps is not None and self.imputer:
            found = list(self.imputer.variants(self.variables(design), design))
        for turn, place in enumerate(self._pooled):  # in an order whose every stretch is spread out
            for number, one in enumerate(found):
                matrix, quantile = one.matrix.copy(), (18 + number * (13 + 8 * turn)) % VARIANTS
                matrix[matrix[:, place] == NEW, place] = NO_EFFECT - 1 - quantile
                found[number] = Design(matrix)
        return found

    def typical(self, design: Design) -> Design:
        """A design with the mean of its `variants` in its gaps, and no effect for a new level."""
        if not (rows := self.vague(design)).any():
            return replace(design, gaps=None)
        matrix = design.matrix.copy()
        matrix[rows] = np.mean([one.matrix for one in self.variants(design[rows])], axis=0)
        matrix[:, self._pooled] = np.maximum(design.matrix[:, self._pooled], NO_EFFECT)
        return Design(matrix)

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
        limits.TABLE_CELLS.check(len(frame) * len(self.encoded), frame.attrs.get("source", "The table"))
        matrix = np.empty((len(frame), len(self.encoded)), order="F")
        matrix, empty = self._filled(matrix, frame, self.columns, lenient)
        for node in self.formula.expressions() if self.formula else ():
            wrong = ~np.isfinite(self.variables_in(Design(matrix)).number(node))
            remedy = "Correct those cells, or change data.formula, as log(x + 1) allows for zeros."
            refuse_rows(
                frame, str(find_column(frame, node.names[0])), wrong, f"gives no finite {node}", remedy
            )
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

    def places(self, covariate: Covariate) -> slice:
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
            "formula": self.formula and asdict(self.formula),
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Terms":
        """The terms that `to_json` described."""
        covariates = []
        for entry in document["covariates"]:
            fields: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in entry.items()}
            fields["features"] = tuple(Feature(**feature) for feature in entry["features"])
            covariates.append(_KINDS[fields.pop("type")](**fields))
        imputer, formula = document.get("imputer"), document.get("formula")
        learnt = imputer and Imputer.from_json(imputer), formula and Formula.from_json(formula)
        return cls(tuple(covariates), tuple(document["inputs"]), *learnt)

    def _filled(
        self, matrix: np.ndarray, frame: pd.DataFrame, columns: Sequence[str], lenient: bool
    ) -> tuple[np.ndarray, dict[Covariate, np.ndarray]]:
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

    def _covariate(self, column: str) -> Covariate:
        if fold(column) not in self._by_name:
            raise InputError(f"The model has no covariate '{column}'.{suggest(column, self.columns)}")
        return self._by_name[fold(column)]

    @cached_property
    def _by_name(self) -> dict[str, Covariate]:
        return {fold(covariate.column): covariate for covariate in self.covariates}


def _said(
    formula: str | None, columns: list[str], tallies: Mapping[str, Tally], pool: bool
) -> Formula | None:
    """The formula that the user gave, or none; with a group for each category of many levels in its dot."""
    named = columns_of(parse(formula, columns)) if formula is not None else []
    many = [
        name
        for name, tally in tallies.items()
        if pool and name not in named and (formula is None or has_dot(formula))
        if len(tally.words) > MANY_LEVELS and not tally.is_numeric()
    ]
    if many:
        notify(
            "pooled_levels",
            f"With so many levels, {listing(many)} has a random effect, which pools them. For a coefficient "
            f"for each level, set 'data.formula=. + factor(`{many[0]}`)'.",
        )
    if formula is None and not many:
        return None
    more = "".join(f" + (1 | `{name}`)" for name in many)
    return Formula((formula or ".") + more, tuple(columns), tuple(tallies))


@lru_cache(maxsize=1024)
def _encoded(covariate: Covariate, values: tuple[Any, ...]) -> np.ndarray:
    with collect_notices():
        return Terms((covariate,), ()).design(pd.DataFrame({covariate.column: values})).matrix
