"""From encoded variables to a model's own features: transforms, splines, interactions, strata and groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from riskrace.data import limits
from riskrace.data.design.covariates import Categorical, Covariate, Feature, Numeric
from riskrace.data.design.matrix import Expanded
from riskrace.data.grammar import FUNCTIONS, OPERATORS, Node, Term, columns_of, parse
from riskrace.data.outcomes.weights import repeated_quantiles
from riskrace.errors import InputError

Columns = list[tuple[str, np.ndarray]]


class Variables(NamedTuple):
    """Each column's covariate, with its encoded values in some rows."""

    encoded: Mapping[str, tuple[Covariate, np.ndarray]]

    def raw(self, name: str) -> np.ndarray:
        """A variable's features before they were centred and scaled."""
        one, values = self.encoded[name]
        return values * [own.scale for own in one.features] + [own.centre for own in one.features]

    def number(self, node: Node) -> Any:
        """The value of an expression, which may not be finite."""
        if node.kind == "number":
            return node.value
        if node.kind == "name":
            one, values = self.encoded[node.value]
            if not isinstance(one, Numeric):
                raise InputError(
                    f"data.formula computes with '{node}', which holds categories and no numbers."
                )
            constant = not one.features or one.features[0].kind == "missing"
            return np.full(len(values), one.central[1]) if constant else self.raw(node.value)[:, 0]
        parts = [self.number(part) for part in node.parts]
        with np.errstate(all="ignore"):
            if node.kind == "call":
                return FUNCTIONS.get(node.value, np.positive)(parts[0])
            return -parts[0] if len(parts) == 1 else 1.0 * reduce(OPERATORS[node.value], parts)

    def indicators(self, one: Categorical) -> Columns:
        """Of every level that had a row, in order."""
        raw = self.raw(one.column)
        own = dict(zip(one.coded, raw.T.round(12), strict=False))
        rest = (1 - raw.sum(axis=1)).round(12)
        return [
            (f"{one.column}={one.levels[k]}", own.get(k, rest)) for k, share in enumerate(one.shares) if share
        ]


@dataclass(frozen=True)
class Formula:
    """A formula's text, the columns that its `dot` stands for, and what was learnt for it.

    `sizes` counts the `features` of each term. `knots` are those of its splines, by name, and `strata` the
    combinations of levels that occurred. If `centred`, numbers enter interactions less their means.
    """

    text: str
    columns: tuple[str, ...]
    dot: tuple[str, ...]
    centred: bool = False
    features: tuple[Feature, ...] = ()
    sizes: tuple[int, ...] = ()
    knots: tuple[tuple[str, tuple[float, ...]], ...] = ()
    strata: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Formula":
        own = {name: tuple(document[name]) for name in ("columns", "dot", "sizes")}
        own["features"] = tuple(Feature(**one) for one in document["features"])
        own["knots"] = tuple((name, tuple(knots)) for name, knots in document["knots"])
        own["strata"] = tuple(map(tuple, document["strata"]))
        return cls(document["text"], centred=document["centred"], **own)

    @cached_property
    def terms(self) -> list[Term]:
        return parse(self.text, self.columns, self.dot)

    @cached_property
    def effects(self) -> list[Term]:
        """The terms that have coefficients."""
        return [term for term in self.terms if term[0].special not in ("strata", "offset", "group")]

    @property
    def needs(self) -> set[str]:
        """Which of strata, offset, varying and group a model must be able to fit."""
        return {node.special for term in self.terms for node in term} - {"", "ns", "factor"}

    @cached_property
    def cuts(self) -> np.ndarray:
        """The times at which some effect changes."""
        return np.unique(
            [one.value for [node, *_] in self.terms if node.special == "varying" for one in node.parts[1:]]
        )

    @cached_property
    def plain(self) -> set[str]:
        """The columns that only make a term by themselves, and so keep their own features."""
        alone = [
            term
            for term in self.effects
            if len(term) == 1 and (term[0].kind == "name" or term[0].special == "factor")
        ]
        return set(columns_of(alone)) - set(columns_of([term for term in self.effects if term not in alone]))

    def learnt(
        self, variables: Variables, counts: np.ndarray, known: Mapping[str, np.ndarray], standardise: bool
    ) -> "Formula":
        """With the knots, strata and scales of some rows. A column may be `known` in only some of them."""
        knots = {}
        for node in (node for term in self.effects for node in term if node.special == "ns"):
            rows = reduce(np.logical_and, (known.get(name, True) for name in node.names), counts > 0)
            order = np.argsort(values := variables.number(node.parts[0])[rows])
            shares = np.linspace(0, 1, int(node.parts[1].value) + 1)
            knots[str(node)] = tuple(repeated_quantiles(values[order], counts[rows][order], shares).tolist())
            if len(set(knots[str(node)])) < len(shares):
                raise InputError(
                    f"data.formula: too many values are equal for {node}. Give it fewer degrees."
                )
        strata = (
            np.unique(self._levels(variables, "strata"), axis=0).tolist() if "strata" in self.needs else ()
        )
        ready = replace(
            self, centred=standardise, knots=tuple(knots.items()), strata=tuple(map(tuple, strata))
        )
        each = [list(ready.features_of(variables, term, counts / counts.sum())) for term in self.effects]
        limits.COLUMNS.check(sum(map(len, each)), "With its interactions, data.formula")
        return replace(ready, features=tuple(one for own in each for one in own), sizes=tuple(map(len, each)))

    def expanded(self, variables: Variables, rows: int, start: Any) -> Expanded:
        """The design of some rows in the periods that begin at `start`."""
        limits.TABLE_CELLS.check(rows * len(self.features), "With its interactions, the table")
        matrix = np.empty((rows, len(self.features)), order="F")
        for term, (left, right) in zip(self.effects, pairwise(np.cumsum([0, *self.sizes])), strict=True):
            if term[0].names[0] in self.plain:
                matrix[:, left:right] = variables.encoded[term[0].names[0]][1]
                continue
            columns = dict(self._columns(variables, term, start))
            for place, feature in enumerate(self.features[left:right], left):
                matrix[:, place] = np.nan_to_num((columns[feature.name] - feature.centre) / feature.scale)
        own: dict[str, Any] = {}
        if "offset" in self.needs:
            own["offset"] = sum(
                variables.number(term[0]) for term in self.terms if term[0].special == "offset"
            )
        if "group" in self.needs:
            own["groups"] = self._levels(variables, "group")
        if self.strata:
            known = {levels: number for number, levels in enumerate(self.strata)}
            found, which = np.unique(self._levels(variables, "strata"), axis=0, return_inverse=True)
            if any(tuple(levels) not in known for levels in found.tolist()):
                raise InputError("Some rows have a combination of strata that no training row had.")
            own["stratum"] = np.array([known[tuple(levels)] for levels in found.tolist()], int)[which]
        return Expanded(matrix, **own)

    def expressions(self) -> Iterator[Node]:
        """What must be finite in every row."""
        for node in (node for term in self.terms for node in term):
            node = node.parts[0] if node.special in ("ns", "offset", "varying") else node
            if node.kind != "name" and not node.special:
                yield node

    def _levels(self, variables: Variables, special: str) -> np.ndarray:
        return np.column_stack(
            [variables.encoded[name][1] for name in columns_of(self.terms, special)]
        ).astype(int)

    def features_of(self, variables: Variables, term: Term, share: np.ndarray) -> Iterator[Feature]:
        """A product that is the same in all rows, such as that of an empty cell of two factors, has none."""
        if (column := term[0].names[0]) in self.plain:
            yield from variables.encoded[column][0].features
            return
        for name, values in self._columns(variables, term, None):
            if np.ptp(values[share > 0]) > 0:
                centre = float(share @ values)
                spread = (
                    np.ptp(values) / 2
                    if len(np.unique(values[:1000])) <= 2
                    else (share @ (values - centre) ** 2) ** 0.5
                )
                yield (
                    Feature(name, column, "term", centre, float(spread))
                    if self.centred
                    else Feature(name, column, "term")
                )

    def _columns(self, variables: Variables, term: Term, start: Any) -> Iterator[tuple[str, np.ndarray]]:
        """As in R, a category has a column for its first level only if the term without it is absent."""
        present = {frozenset(own) for own in (*self.effects, ())}
        factors = [
            self._factor(variables, node, frozenset(term) - {node} in present, start, len(term) > 1)
            for node in term
        ]
        for parts in product(*factors[::-1]):
            yield (
                ":".join(name for name, _ in parts[::-1]),
                reduce(np.multiply, (values for _, values in parts)),
            )

    def _factor(
        self, variables: Variables, node: Node, nested: bool, start: Any, crossed: bool = False
    ) -> Columns:
        if node.special == "varying":
            ends = [0, *(one.value for one in node.parts[1:]), np.inf]
            return [
                (
                    f"{name} | {period_name(low, high)}",
                    values * (start is None or (low <= start) & (start < high)),
                )
                for name, values in self._factor(variables, node.parts[0], True, start)
                for low, high in pairwise(ends)
            ]
        if node.special == "ns":
            knots, values = np.array(dict(self.knots)[str(node)]), variables.number(node.parts[0])
            spline, inside = (
                CubicSpline(knots, np.eye(len(knots)), bc_type="natural"),
                values.clip(knots[0], knots[-1]),
            )
            basis = spline(inside) + spline(inside, 1) * (values - inside)[:, None]
            return [
                (f"{node} at {knot:.7g} vs {knots[0]:.7g}", own)
                for knot, own in zip(knots[1:], basis.T[1:], strict=True)
            ]
        if node.kind != "name" and node.special != "factor":
            return [(str(node), variables.number(node))]
        one, raw = variables.encoded[node.names[0]][0], variables.raw(node.names[0])
        own = [(feature.name, values) for feature, values in zip(one.features, raw.T, strict=True)]
        if isinstance(one, Categorical):
            return variables.indicators(one)[nested:] + own[len(one.coded) :]
        if crossed and nested and self.centred:
            return [
                (name, values - feature.centre)
                for (name, values), feature in zip(own, one.features, strict=True)
            ]
        return own


def period_name(low: float, high: float) -> str:
    """The stretch of follow-up over which an effect holds."""
    return f"time > {low:.10g}" if high == np.inf else f"{low:.10g} < time <= {high:.10g}"
