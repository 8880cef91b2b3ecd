"""A weighted average of predictors, as a predictor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Int

from riskrace.curves import Curves, mixed
from riskrace.data.design.matrix import Design, Expanded
from riskrace.intervals import Intervals
from riskrace.posterior import Parameter
from riskrace.prediction.imputed import pooled_curves
from riskrace.prediction.predictor import Predictor

#: A member without a point estimate gives the mean of this many draws, so many at a time.
_MEAN_DRAWS, _AT_ONCE = 256, 64


class Member(NamedTuple):
    """A predictor with its own terms and time scale, and the precision in which it computes."""

    predictor: Predictor
    precision: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Predictor):
    """The members' draws, pooled by weight. A name in `weights` that has no member has weight 0.

    Its terms include those of all members, so that one design serves them all.
    """

    members: Mapping[str, Member]
    weights: Mapping[str, float]
    has_point = True

    def __post_init__(self) -> None:
        terms = [term for one in (self, *self._predictors) for term in one.terms.covariates]
        object.__setattr__(self, "terms", replace(self.terms, covariates=tuple(dict.fromkeys(terms))))

    def curves(self, design: Design, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        return self._pooled(draws, design, times)

    def period_curves(
        self,
        design: Design,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        return self._pooled(draws, design, entry, start, times)

    def expanded(self, design: Design, start: Any) -> Design:
        """Each member expands its own."""
        return design

    def parameters(self) -> list[Parameter]:
        return [Parameter(f"weight[{name}]", estimate=weight) for name, weight in self.weights.items()]

    def intervals(self, level: float) -> Intervals:
        own = [one.intervals(level) for one in self._predictors]
        steps, edge = all(one.steps for one in own), max(one.edge for one in own)
        return replace(
            super().intervals(level), steps=steps, edge=edge, widening=max(one.widening for one in own)
        )

    @property
    def reach(self) -> float:
        return min(one.reach for one in self._predictors)

    @property
    def compiles(self) -> bool:
        return any(one.compiles for one in self._predictors)

    @property
    def remembers_entry(self) -> bool:
        return any(one.remembers_entry for one in self._predictors)

    @property
    def holds_rows(self) -> bool:
        return any(one.holds_rows for one in self._predictors)

    def without_rows(self, times: Any = None) -> Self:
        members = {
            name: Member(one.shareable(times), precision) for name, (one, precision) in self.members.items()
        }
        return replace(self, members=members).with_arrays(numbered([one for one, _ in members.values()]))

    @property
    def _predictors(self) -> list[Predictor]:
        return [one.predictor for one in self.members.values()]

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        places = ([self.terms.places(term) for term in one.terms.covariates] for one in self._predictors)
        return [np.r_[(slice(0), *own)].astype(int) for own in places]

    def _pooled(self, draws: np.ndarray | None, design: Design, *when: np.ndarray) -> Curves:
        """Some draws, or the weighted mean of the members' estimates."""
        members, weights = list(self.members.values()), np.array([self.weights[one] for one in self.members])

        def of(number: int, chosen: np.ndarray | None) -> Curves:
            one, precision = members[number]
            own = design if isinstance(design, Expanded) else Design(design.matrix[:, self._columns[number]])
            ratio, functions = (
                self.time_scale / one.time_scale,
                [x.period_curves if when[1:] else x.curves for x in one.each],
            )
            arguments: list[Any] = [one.expanded(own, 0.0), *(ratio * part for part in when)]
            with jax.enable_x64(precision == "float64"):
                survival, cif, hazard = map(
                    np.asarray, pooled_curves([partial(x, *arguments) for x in functions], chosen)
                )
            return Curves(survival, cif, hazard * ratio)

        def estimate(number: int, one: Predictor) -> Curves:
            if one.has_point:
                return of(number, None)
            parts = np.array_split(chosen := one.chosen_draws(_MEAN_DRAWS), -(-len(chosen) // _AT_ONCE))
            return mixed([mixed([of(number, x)], [1]) for x in parts], [len(x) / len(chosen) for x in parts])

        if draws is None:
            return mixed([estimate(*one) for one in enumerate(self._predictors)], weights)
        edges, place = np.r_[0, weights.cumsum()], (draws + 0.5) / self.fit.draws
        owners = np.searchsorted(edges, place) - 1
        counts = np.array([one.fit.draws for one in self._predictors])[owners]
        chosen = ((place - edges[owners]) / weights[owners] * counts).astype(int).clip(0, counts - 1)
        return gathered(owners, lambda number, places: of(number, chosen[places]))


def numbered(members: Sequence[Predictor]) -> dict[str, np.ndarray]:
    """The arrays of all members, for the fit of their mixture."""
    return {
        f"{n}/{name}": array for n, one in enumerate(members) for name, array in one.fit.all_arrays.items()
    }


def gathered(owners: Int[np.ndarray, " draws"], curves_of: Callable[[int, np.ndarray], Curves]) -> Curves:
    """Draws that belong to several members. ``curves_of(member, places)`` gives those at some places."""
    places = {member: np.flatnonzero(owners == member) for member in np.unique(owners).tolist()}
    parts = [curves_of(member, own) for member, own in places.items()]
    order = np.argsort(np.concatenate(list(places.values())))
    return Curves(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))
