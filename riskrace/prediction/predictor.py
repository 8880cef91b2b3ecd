"""A fitted model, frozen: what ``model.zip`` holds, and all that a prediction needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from riskrace.curves import KINDS, Band, Curves, mixed
from riskrace.data.design.imputer import VARIANTS
from riskrace.data.design.matrix import Design, Expanded
from riskrace.data.design.terms import Terms
from riskrace.errors import check_choice, check_integer
from riskrace.intervals import Intervals
from riskrace.numerics import evenly_spaced
from riskrace.posterior import Coefficients, Fit, Parameter, steadied
from riskrace.prediction.blocks import CurveSource
from riskrace.prediction.coding import Coding
from riskrace.prediction.imputed import Pool, pooled_coefficients, turns
from riskrace.prediction.levels import Pooled
from riskrace.prediction.paths import Paths, Periods, conditioned

#: A rate may be infinite at time 0, so there it is taken at this fraction of the typical event time.
EARLIEST_RATE = 1e-6
_PROBE_ROWS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(ABC):
    """Terms and a fit, whether they predict curves or classes."""

    terms: Terms
    fit: Fit

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """The parameters on the user's scale."""

    def all_parameters(self) -> list[Parameter]:
        """`parameters`, and the spread of each random effect."""
        return self.parameters()

    def arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        """ArviZ groups of named arrays, each with all draws along its first axis."""
        return {"posterior": {one.name: one.draws for one in self.all_parameters() if one.draws is not None}}

    @property
    def holds_rows(self) -> bool:
        """Whether the fit holds training rows, or enough to work them out."""
        return any(name.startswith("training_") for name in self.fit.arrays)

    def without_rows(self, times: Any = None) -> Self:
        """The same, fit to share. Predictions at `times` matter most."""
        return self.with_arrays({k: x for k, x in self.fit.arrays.items() if not k.startswith("training_")})

    @property
    def each(self) -> list[Self]:
        """The model as it was fitted to each imputation."""
        fits = (replace(self.fit, others=()), *self.fit.others)
        return [replace(self, fit=fit) for fit in fits] if self.fit.others else [self]

    def shareable(self, times: Any = None) -> Self:
        """`without_rows`, for `each`."""
        if not self.holds_rows:
            return self
        first, *others = (one.without_rows(times) for one in self.each)
        return replace(first, fit=replace(first.fit, others=tuple(one.fit for one in others)))

    def with_arrays(self, arrays: dict[str, np.ndarray]) -> Self:
        """The same, with other arrays in its fit."""
        return replace(self, fit=replace(self.fit, arrays=arrays))

    def chosen_draws(self, max_draws: int | None) -> np.ndarray:
        """The numbers of at most `max_draws` posterior draws, evenly spaced."""
        if max_draws is not None:
            check_integer("max_draws", max_draws, 1)
        return evenly_spaced(self.fit.draws, max_draws)


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor(Fitted, Coding):
    """A fitted survival model. A family supplies `curves` and `parameters`, and may refine what follows."""

    @abstractmethod
    def curves(self, design: Design, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        """At sorted and scaled times, the curves of the draws so numbered. None is the point estimate."""

    def period_curves(
        self,
        design: Design,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        """The curves of rows that are event-free at `start`, at their own `times`.

        `entry` is when these covariates took hold, which matters to a model that `remembers_entry`.
        """
        return conditioned(partial(self.curves, draws=draws), design, start, times)

    def all_parameters(self) -> list[Parameter]:
        pooled = Pooled.of(self.fit.arrays, self.terms)
        return self.parameters() + (pooled.parameters(self.causes, bool(self.fit.chains)) if pooled else [])

    def coefficients(self) -> Coefficients | None:
        """The log hazard ratios, if hazards are proportional."""
        return None

    @property
    def has_point(self) -> bool:
        """Whether the estimate is a curve of its own, and not the mean of the draws."""
        return self.fit.draws == 0

    @property
    def compiles(self) -> bool:
        """Whether a new number of rows or times costs a compilation, which padding then avoids."""
        return True

    @property
    def remembers_entry(self) -> bool:
        """Whether a hazard depends on when its covariates took hold."""
        return False

    def intervals(self, level: float) -> Intervals:
        """How its draws become intervals."""
        units = self.evidence.events or [np.inf] * (1 + len(self.causes))
        # Draws pooled over m imputations lack 1 / m of the variance between them, and as much of their noise.
        share = min(self.missing, 0.9) / self.imputations if self.imputations else 0
        return Intervals(
            level, np.array(units), reach=self.reach, widening=((1 + share) / (1 - share)) ** 0.5
        )

    def pooled_coefficients(self) -> Coefficients | None:
        """The `coefficients` over all imputations."""
        each = [found for one in self.each if (found := one.coefficients()) is not None]
        return pooled_coefficients(each) if each else None

    def missing_information(self, values: np.ndarray) -> np.ndarray:
        """The share of a figure's variance that lies between imputations, from its evenly spaced draws."""
        groups = turns(len(values), self.imputations)
        if "imputation" in self.fit.arrays:
            groups = self.fit.arrays["imputation"][self.chosen_draws(len(values))]
        within = steadied(values, groups).var(axis=0) * len(values) / (len(values) - len(np.unique(groups)))
        between = (
            np.maximum(values.var(axis=0, ddof=1) - within, 0)
            * (self.imputations + 1)
            / (self.imputations - 1)
        )
        return np.asarray(between / (between + within))

    def units_behind(self, change: np.ndarray) -> float:
        """The effective units behind the effect of a change of the features. With 0 it has no estimate."""
        moved, evidence = np.flatnonzero(change), self.evidence
        if evidence.subjects and evidence.thin[moved].any() and self.coefficients() is not None:
            return 0.0
        return min((evidence.units[k] for k in moved if evidence.units), default=np.inf)

    # From raw rows to draws of curves.

    def paths(self, X: Any, landmark: Any = None, periods: Any = None) -> Paths:
        """Raw rows, or their design, as subjects. The arguments are those of the estimator's predictions."""
        design = X if isinstance(X, Design) else self.terms.design(X)
        return Paths.of(
            design, Periods.read(periods, len(design)), self.landmark if landmark is None else landmark
        )

    def source(self, paths: Paths, kind: str, max_draws: int | None, bands: bool = True) -> CurveSource:
        """The curves of some subjects. Without `bands` or draws, only those that make the estimate."""
        draws, bands = self.chosen_draws(None if max_draws == 0 else max_draws), bands and max_draws != 0
        source = self.source_of(paths, kind, draws[:0] if self.has_point and not bands else draws)
        if max_draws != 0 or (sample := source.sample) is None:
            return source
        return replace(source, sample=None, point=lambda rows, times: mixed([sample(rows, times)], [1]))

    def band(self, paths: Paths, times: np.ndarray, kind: str, level: float, max_draws: int | None) -> Band:
        """One kind of curve for every subject, with its band."""
        intervals = self.intervals(level)
        band = self.source(paths, kind, max_draws).band(times, kind, intervals)
        return intervals.vetted(band, times, paths.landmarks)

    def source_of(self, paths: Paths, kind: str, draws: np.ndarray, nudges: bool = False) -> CurveSource:
        """The curves of some subjects under `draws`, with times and hazards in the user's units.

        A subject with a gap is a mixture of complete ones. If the draws are `nudges`, it has further ones.
        """
        check_choice("kind", kind, KINDS)
        rates, compiled = kind not in ("cif", "survival"), paths.plain and self.compiles
        earliest = EARLIEST_RATE * np.median(self.default_times) if rates else 0.0
        pool = Pool([partial(one.curves_of, paths.plain) for one in self.each], self.terms, compiled, nudges)

        def evaluate(chosen: np.ndarray | None, rows: np.ndarray, times: np.ndarray) -> Curves:
            curves = pool.curves(paths.take(rows), np.maximum(times, earliest), chosen)
            return curves._replace(hazard=curves.hazard / self.time_scale) if rates else curves

        draws = np.append(
            draws, np.zeros(VARIANTS * bool(nudges and self.terms.vague(paths.design).any()), int)
        )
        sample = partial(evaluate, draws) if len(draws) else None
        point = partial(evaluate, None) if self.has_point else None
        return CurveSource(len(paths), len(self.causes), len(draws), sample, point, compiled)

    def curves_of(self, plain: bool, paths: Paths, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        """The curves of complete subjects under this one fit, at times in the user's unit."""
        scale = self.time_scale

        def period(design: Design, entry: np.ndarray, start: np.ndarray, own: np.ndarray) -> Curves:
            return self.period_curves(design, entry / scale, start / scale, own / scale, draws)

        if len(self.terms.cuts) and not isinstance(paths.design, Expanded):
            paths, plain = paths.split_at(self.terms.cuts), False
        paths = replace(paths, design=self.expanded(paths.design, paths.start))
        if plain:
            return self.curves(paths.design, times / scale, draws)
        return paths.curves(period, np.arange(len(paths)), times)

    def expanded(self, design: Design, start: Any) -> Design:
        """What `curves` is given."""
        return self.terms.expanded(design, start)

    def traces(self, matrix: np.ndarray) -> dict[str, np.ndarray]:
        """The draws of some risks by which to judge chains, from the most typical row to an unusual one."""
        by_distance = np.argsort(np.square(matrix - matrix.mean(axis=0)).sum(axis=1).round(3), kind="stable")
        places = np.linspace(0, 0.9 * (len(matrix) - 1), _PROBE_ROWS if matrix.shape[1] else 1).astype(int)
        probe = Paths.of(Expanded(np.asarray(matrix[by_distance[places]], np.float64)))
        blocks = self.source(probe, "cif", None).blocks(self.default_times)
        risks = np.concatenate([draws.cif for _, _, draws, _ in blocks if draws is not None], axis=1)
        return {
            f"risk of cause {self.causes[cause]} by {self.default_times[column]:.4g} "
            f"(example subject {row + 1})": risks[:, row, cause, column]
            for row, cause, column in np.ndindex(risks.shape[1:])
        }
