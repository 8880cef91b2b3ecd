"""Which hazard ratios a proportional model reports, and the change of its features that each stands for."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, product
from typing import Any

import numpy as np
from jaxtyping import Float

from riskrace.data.design.formula import period_name
from riskrace.data.design.terms import Terms
from riskrace.data.grammar import columns_of
from riskrace.intervals import rubin_units
from riskrace.notices import collect_notices
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.hazard_ratios import Contrast

Change = tuple[str, np.ndarray]
#: A ratio is given within at most so many combinations of the levels that it depends on.
_MOST_SUBGROUPS = 64


def ratio_terms(terms: Terms, contrasts: Sequence[Contrast] = ()) -> tuple[list[str], np.ndarray]:
    """The ratios' names and changes. A number is per unit, and a category against its first level.

    Given `contrasts`, a logged or bent number takes its own, and an effect that depends on another covariate
    or on the time is given within each level or period. Otherwise each feature of a formula stands for
    itself.
    """
    units = np.diag([1 / one.scale for one in terms.features])
    found: list[Change] = []
    for column in dict.fromkeys([*(one.column for one in terms.features), *terms.varied]):
        own = {
            one.name: unit for one, unit in zip(terms.features, units, strict=True) if one.column == column
        }
        mine = [one for one in contrasts if one.column == column]
        if terms.formula and column not in terms.formula.plain:
            found += _through_terms(terms, mine) if contrasts else own.items()
        elif terms.is_numeric(column):
            logged = mine and any(one.kind == "log" and one.column == column for one in terms.features)
            found += (
                [(mine[-1].term, _change(terms, mine[-1], {}, 0)), *islice(own.items(), 1, None)]
                if logged
                else own.items()
            )
        else:
            first, *names = (f"{column}={level}" for level in terms.grid(column))
            names += [name for name in own if name != first and name not in names]
            found += [(name, own.get(name, 0 * units[0]) - own.get(first, 0)) for name in names]
    if terms.formula and not contrasts:  # in the order of the terms
        term_of = np.repeat(np.arange(len(terms.formula.sizes)), terms.formula.sizes)
        found.sort(key=lambda one: term_of[np.abs(one[1]).argmax()])
    return [name for name, _ in found], np.reshape([change for _, change in found], (len(found), len(units)))


def _through_terms(terms: Terms, contrasts: Sequence[Contrast]) -> Iterator[Change]:
    assert terms.formula
    for one in contrasts:
        own = [term for term in terms.formula.effects if one.column in columns_of([term])]
        nodes = {
            node.parts[0] if node.special == "varying" else node
            for term in own
            for node in term
            if one.column in node.names
        }
        name, per_unit = one.term, 1.0
        if (
            terms.is_numeric(one.column)
            and len(nodes) == 1
            and not (node := nodes.pop()).special
            and node.names == [one.column]
        ):
            sides = terms.values_of(node, {one.column: [one.value, one.reference]})
            if sides[0] != sides[1] and not any(
                own.kind == "log" and own.column == one.column for own in terms.encoded
            ):
                name, per_unit = str(node), sides[0] - sides[1]
        others = [column for column in columns_of(own) if column != one.column]
        typical = terms.typical_row().iloc[0]
        levels = [
            terms.grid(x) if not terms.is_numeric(x) or len(terms.grid(x)) == 2 else [typical[x]]
            for x in others
        ]
        cuts = sorted(
            {part.value for [node, *_] in own if node.special == "varying" for part in node.parts[1:]}
        )
        for values, (start, end) in product(
            islice(product(*levels), _MOST_SUBGROUPS), pairwise([0, *cuts, np.inf])
        ):
            held = dict(zip(others, values, strict=True))
            within = [
                f"{x}={value:.6g}" if terms.is_numeric(x) else f"{x}={value}" for x, value in held.items()
            ]
            within += [period_name(start, end)] * bool(cuts)
            yield (
                f"{name} | {', '.join(within)}" if within else name,
                _change(terms, one, held, start) / per_unit,
            )


def _change(terms: Terms, contrast: Contrast, held: dict[str, Any], start: float) -> np.ndarray:
    rows = terms.typical_rows(
        {contrast.column: [contrast.value, contrast.reference]}
        | {x: [value] * 2 for x, value in held.items()}
    )
    with collect_notices():
        sides = terms.expanded(terms.design(rows, lenient=True), start).matrix
    return np.asarray(sides[0] - sides[1])


def ratio_units(model: Predictor, changes: np.ndarray) -> Float[np.ndarray, "causes terms"]:
    """The effective units behind each hazard ratio. With 0 it has no estimate."""
    events = np.maximum(model.intervals(0.95).units[1:, None], 1)
    assert (coefficients := model.pooled_coefficients())
    events = np.minimum(events, rubin_units(coefficients.missing_information(changes), model.imputations))
    return np.asarray(np.minimum(events, [model.units_behind(change) for change in changes]))


def reference_row(terms: Terms) -> np.ndarray:
    """The encoded features from which `ratio_terms` count: each number at 0, and each first category."""
    firsts = {(name, f"{name}={terms.grid(name)[0]}") for name in terms.columns if terms.grid(name)}
    return np.array([(((one.column, one.name) in firsts) - one.centre) / one.scale for one in terms.features])
