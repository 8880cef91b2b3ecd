"""The risks under each arm of a treatment: crude, standardised, weighted and doubly robust.

These are the estimators of Ozenne, Scheike, Staerk and Gerds (2020): g-computation, inverse probability
weighting for treatment and censoring, and the augmented form of that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from riskrace.analysis.groups import MISSING, read_groups
from riskrace.analysis.propensity import Propensity, standardised_difference
from riskrace.data.columns import counted, quote, require_columns
from riskrace.data.design.matrix import Design
from riskrace.data.design.terms import Terms, paired_frame
from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import computing
from riskrace.intervals import NUDGE, critical, effective
from riskrace.metrics.censoring import CoxCensoring
from riskrace.metrics.jackknife import influences, log_log_bounds
from riskrace.metrics.life_table import LifeTable, first_rows
from riskrace.notices import collect_notices, notify
from riskrace.prediction.chained import imputed
from riskrace.prediction.paths import Paths
from riskrace.quantities.effects import MOST_DRAWS, Population

METHODS = ("crude", "standardised", "weighted", "doubly_robust")
COLUMNS = ["method", "measure", "cause", "time", "level", "reference", "estimate", "lower", "upper", "se"]
#: The cells of the grid of times; and the rows on which a model's own error is measured.
_CELLS, _ERROR_ROWS = 32, 512
#: The pairs of a subject and a draw that a posterior mean may take, with at least so many draws.
_BUDGET, _FEWEST_DRAWS = 1 << 20, 48
_MOST_STRATA = 50

#: The risk, and then the time lost.
Figures = Float[np.ndarray, "*many 2 causes times"]


class Estimate(NamedTuple):
    """An arm's figures. Their variance has the squares of `influence` and of `more`, less those of `less`."""

    value: Figures
    influence: Figures
    more: Figures
    less: Figures
    units: float


@dataclass(frozen=True, eq=False)
class Treatment:
    """The comparison of a population by a `column`, at sorted `horizons`."""

    population: Population
    column: str
    horizons: np.ndarray
    level: float
    #: Whether the model has a say in the risks under each arm.
    modelled: bool

    @classmethod
    def of(
        cls,
        model: SurvivalEstimator,
        X: Any,
        outcomes: Outcomes,
        column: str,
        horizons: np.ndarray,
        level: float,
    ) -> "Treatment":
        """The comparison in the cohort that a model was fitted to. One without covariates can only weight."""
        predictor = model.predictor_
        if model.nonparametric:
            with collect_notices():
                terms = Terms.learn(X, impute=True, formula=model.formula, pool=True)
                predictor = replace(predictor, terms=imputed(terms, terms.design(X), outcomes, 1, 0)[0].terms)
        rows = predictor.terms.rows(X)
        [column] = require_columns(rows, [column], "Name the column of the arms.")
        check_treatment(rows[column], outcomes, predictor.terms)
        return cls(Population.of(predictor, rows, outcomes), column, horizons, level, not model.nonparametric)

    @cached_property
    def arms(self) -> list[str]:
        """The first is the reference."""
        return [name for name in self._groups.cat.categories if name != MISSING]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table of ``treatment.csv``."""
        methods: Any = self._crude, self._standardised, self._weighted, self._doubly_robust
        count = self._methods()
        lines: list[Any] = []
        for method, function in zip(METHODS[:count], methods, strict=False):
            if method in ("standardised", "doubly_robust") and not self.modelled:
                continue
            first, *others = each = [function(arm) for arm in range(len(self.arms))]
            if method != "crude" and self.propensity.beyond_overlap:
                first, *others = each = [one._replace(value=one.value * np.nan) for one in each]
            for name, one in zip(self.arms, each, strict=True):
                lines += self._lines((method, "risk", name, None), one.value[0], [(one, 1.0)], 0)
            for name, one in zip(self.arms[1:], others, strict=True):
                with np.errstate(divide="ignore", invalid="ignore"):
                    gaps, logs = (
                        one.value - first.value,
                        [(one, 1 / one.value[0]), (first, -1 / first.value[0])],
                    )
                    for measure, value, parts, kind in (
                        ("risk_difference", gaps[0], [(one, 1.0), (first, -1.0)], 0),
                        ("risk_ratio", one.value[0] / first.value[0], logs, 0),
                        ("time_lost_difference", gaps[1], [(one, 1.0), (first, -1.0)], 1),
                    ):
                        lines += self._lines((method, measure, name, self.arms[0]), value, parts, kind)
        return pd.DataFrame(lines, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[6:], float))

    @cached_property
    def curves(self) -> pd.DataFrame:
        """Each arm's standardised incidence through follow-up, if it has one."""
        parts, causes = [], self.population.model.causes
        for arm, name in enumerate(self.arms if self.adjusted and self.modelled else ()):
            risks = self._risks(arm)
            mean = np.tensordot(self._weight, risks, 1)
            scatter = self._life.units.error(
                (self._weight[:, None, None] * (risks - mean)).reshape(len(risks), -1)
            )
            error = np.hypot(
                scatter.reshape(mean.shape), np.linalg.norm(self._moves(arm, self._weight), axis=0)
            )
            bounds = log_log_bounds(mean, error, self.level, self._units(arm, self._life.weight))
            for j, cause in enumerate(causes):
                columns = {"group": name, "cause": cause, "time": self._grid, "cif": mean[j]}
                parts.append(pd.DataFrame(columns | {"lower": bounds[0][j], "upper": bounds[1][j]}))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

    @cached_property
    def balance(self) -> pd.DataFrame:
        """The table of ``balance.csv``: standardised differences before and after weighting."""
        terms, lines, rows = self.population.model.terms, [], self.population.X.iloc[self._places]
        after = self._weight * sum(map(self.propensity.inverse, range(len(self.arms))))
        for name in (name for name in terms.varied if name != self.column):
            values = terms.read(rows, name)
            levels = [None] if terms.is_numeric(name) else terms.grid(name)
            for level in levels:
                own = np.asarray(values if level is None else (values == level).where(values.notna()), float)
                gaps = (
                    standardised_difference(own, self._arm, weight, self._weight)
                    for weight in (self._weight, after)
                )
                lines.append((name, level, *gaps))
        return pd.DataFrame(lines, columns=["variable", "level", "before", "after"])

    @cached_property
    def propensity(self) -> Propensity:
        return Propensity.of(self._arm, self._confounders, self._weight, self._life.count.sum())

    @property
    def adjusted(self) -> bool:
        """Whether any estimate allows for the confounders."""
        return (
            len(np.unique(self._life.subject)) == len(self._life.rows) and not self.propensity.beyond_overlap
        )

    def _methods(self) -> int:
        """How many of `METHODS` the outcomes allow."""
        assert (outcomes := self.population.outcomes)
        if "time_varying" in outcomes.kinds:
            message = (
                "Covariates that change may follow from the treatment, so only the crude comparison is given."
            )
            notify(
                "no_adjustment", f"{message} To adjust for them as they were at some time, set data.landmark."
            )
            return 1
        if share := self.propensity.beyond_overlap:
            notify(
                "poor_overlap",
                f"For {share:.0%} of the subjects, the confounders all but rule out an arm of "
                f"{quote(self.column)}, so the adjusted comparisons are left empty. Keep the subjects who "
                "could have had any arm.",
                level="warning",
            )
        if np.ptp(self._life.entry) or outcomes.kinds - {"delayed_entry"}:
            notify(
                "no_weighting",
                "Weighting for censoring needs exact outcomes and no delayed entry, so it is left out.",
            )
            return 2
        return len(METHODS)

    # The subjects with a known arm.

    @cached_property
    def _groups(self) -> pd.Series:
        population = self.population
        assert population.outcomes and population.rows is not None
        with collect_notices():
            return read_groups(population.X[self.column], population.outcomes.take(population.rows))

    @cached_property
    def _life(self) -> LifeTable:
        assert (outcomes := self.population.outcomes)
        known = np.isin(outcomes.subject, outcomes.subject[self.population.rows][self._groups != MISSING])
        with collect_notices():
            return LifeTable.of(replace(outcomes, used=outcomes.used & known))

    @cached_property
    def _places(self) -> np.ndarray:
        """Where the subject of each row of the life table is in the population."""
        assert (outcomes := self.population.outcomes)
        return np.asarray(pd.Index(outcomes.subject[self.population.rows]).get_indexer(self._life.subject))

    @cached_property
    def _arm(self) -> np.ndarray:
        return np.asarray(self._groups.cat.codes, int)[self._places]

    @cached_property
    def _weight(self) -> np.ndarray:
        return self._life.weight / self._life.weight.sum()

    @cached_property
    def _designs(self) -> list[Design]:
        """The subjects' design, had all had each arm."""
        terms, rows, design = (
            self.population.model.terms,
            self.population.X.iloc[self._places],
            self.population.design[self._places],
        )
        with collect_notices():
            return [terms.what_if(rows, design, self.column, arm) for arm in self.arms]

    @cached_property
    def _confounders(self) -> np.ndarray:
        """The model's features that the arm leaves alone, and its strata."""
        first, *others = map(self.population.model.terms.expanded, self._designs)
        matrix = first.matrix[:, np.all([(one.matrix == first.matrix).all(axis=0) for one in others], axis=0)]
        if first.stratum is not None and first.stratum.max() < _MOST_STRATA:
            return np.c_[matrix, first.stratum[:, None] == np.arange(1, first.stratum.max() + 1)]
        return matrix

    @cached_property
    def _grid(self) -> np.ndarray:
        start, end = self.population.origin, max(self.horizons[-1], self.population.origin)
        lost = self._life.exit[self._life.lost & (self._life.exit < end)]
        busy = np.quantile(lost, np.linspace(0, 1, _CELLS // 4)) if len(lost) else []
        return np.unique(
            [*(start + (end - start) * np.linspace(0, 1, _CELLS + 1)[:-1] ** 1.5), *busy, *self._times]
        )

    @cached_property
    def _times(self) -> np.ndarray:
        return np.maximum(self.horizons, self.population.origin)

    def _figures(self, curves: np.ndarray) -> Figures:
        """From curves on the grid, with last axes (causes, grid)."""
        areas = cumulative_trapezoid(curves, self._grid, initial=0)
        return np.stack([curves, areas], axis=-3)[..., np.searchsorted(self._grid, self._times)]

    def _units(self, arm: int, weight: np.ndarray) -> float:
        return effective(weight * (self._arm == arm), self._life.count, self._life.cluster)

    def _followed(self, arm: int) -> np.ndarray:
        """1 at the horizons that an arm's follow-up reaches, and NaN after."""
        own = self._life.reweighted(self._arm == arm)
        return np.where(
            (self.horizons <= own.exit[self._arm == arm].max()) | (own.survival[-1] == 0), 1, np.nan
        )

    # The model of the outcome.

    @cached_property
    def _predicted(self) -> dict[int, np.ndarray]:
        return {}

    def _risks(self, arm: int) -> Float[np.ndarray, "rows causes grid"]:
        """Every subject's incidences under an arm."""
        if arm not in self._predicted:
            model, paths = self.population.model, Paths.entering(self._designs[arm], self.population.origin)
            draws = int(np.clip(_BUDGET // len(paths), _FEWEST_DRAWS, MOST_DRAWS))
            self._predicted[arm] = model.source(paths, "cif", draws, False).expected(self._grid)[:, 1:]
        return self._predicted[arm]

    def _moves(self, arm: int, weight: np.ndarray) -> Float[np.ndarray, "axes causes grid"]:
        """A root of the variance that the model leaves in a weighted mean of the `_risks`."""
        rows, times = np.unique(
            np.searchsorted(weight.cumsum(), (np.arange(_ERROR_ROWS) + 0.5) / _ERROR_ROWS * weight.sum()),
            return_counts=True,
        )
        draws = self.population.mean_risks(
            [self._designs[arm][rows]], times / _ERROR_ROWS, self._grid, 2 * MOST_DRAWS
        )[0]
        intervals = self.population.model.intervals(self.level)
        if draws is None:
            return np.full((1, *self._risks(arm).shape[1:]), np.nan)
        moves = (
            (draws[1:] - draws[0]) / NUDGE
            if intervals.linear
            else (draws - draws.mean(axis=0)) / len(draws) ** 0.5
        )
        return np.asarray(moves[:, 0] * intervals.widening)

    # The four methods.

    def _crude(self, arm: int) -> Estimate:
        table = self._life.reweighted(self._arm == arm)
        waits = (self._times - table.event_times[:, None]).clip(0)
        value = np.stack([table.incidence[:, table.steps_by(self._times)], np.diff(table.incidence) @ waits])
        influence = self._figures(np.stack(list(influences(table, self._grid)), axis=-1).swapaxes(0, 1))
        return Estimate(
            value * self._followed(arm),
            influence,
            influence[:0],
            influence[:0],
            self._units(arm, table.weight),
        )

    @cached_property
    def _each_standardised(self) -> list[Estimate]:
        found, reached = [], np.where(self.horizons > self.population.model.reach, np.nan, 1)
        for arm in range(len(self.arms)):
            value, influence = self._mean(self._figures(self._risks(arm)))
            more = self._figures(self._moves(arm, self._weight))
            found.append(
                Estimate(value * reached, influence, more, more[:0], self._units(arm, self._life.weight))
            )
        return found

    def _standardised(self, arm: int) -> Estimate:
        return self._each_standardised[arm]

    @cached_property
    def _censoring(self) -> CoxCensoring:
        return CoxCensoring.of(
            self._life, np.c_[self._confounders, self._arm[:, None] == np.arange(1, len(self.arms))]
        )

    @cached_property
    def _observed(self) -> Figures:
        """Each subject's own figures, over its chance of not having been censored first."""
        life = self._life
        waits, events = self._times - life.exit[:, None], (life.shares * self._censoring.inverse(life.exit)).T
        return np.asarray(
            np.stack([waits >= 0, waits.clip(0)], axis=1)[:, :, None] * events[:, None, :, None]
        )

    def _weighted(self, arm: int) -> Estimate:
        found = self._inverse_weighted(arm, self._observed, 0.0)
        terms = (self._weight * self.propensity.inverse(arm))[:, None] * self._observed.reshape(
            len(self._arm), -1
        )
        moved = np.column_stack([self._censoring.influence(own, self._life.exit) for own in terms.T])
        return found._replace(influence=found.influence + moved.reshape(found.influence.shape))

    def _doubly_robust(self, arm: int) -> Estimate:
        """A model that is efficient covaries with the weighted residuals by `less`, whichever is right."""
        predicted, standardised = self._figures(self._risks(arm)), self._standardised(arm)
        found = self._inverse_weighted(arm, self._observed + self._augmentation(arm) - predicted, predicted)
        less = self._figures(self._moves(arm, self._weight * self.propensity.inverse(arm)))
        more, less = np.nan_to_num(standardised.more), np.nan_to_num(less)
        return found._replace(value=found.value + 0 * standardised.value, more=more, less=less)

    def _augmentation(self, arm: int) -> Figures:
        """What the model expects of the censored, summed against the martingale of censoring."""
        life, censoring, grid, risks = self._life, self._censoring, self._grid, self._risks(arm)
        areas, figures = cumulative_trapezoid(risks, grid, initial=0), self._figures(risks)
        found, before, lost = (
            np.zeros_like(figures),
            censoring.inverse(grid[0]),
            life.lost * censoring.inverse(life.exit),
        )
        for cell, (start, end) in enumerate(zip(grid[:-1], grid[1:], strict=True)):
            after = censoring.inverse(np.minimum(life.exit, end))
            martingale = lost * ((start <= life.exit) & (life.exit < end)) - (after - before)
            risk, area = (part[..., cell : cell + 2].mean(axis=-1, keepdims=True) for part in (risks, areas))
            past = np.stack([risk + 0 * self._times, area + risk * (self._times - (start + end) / 2)], axis=1)
            martingale /= np.maximum(1 - risk.sum(axis=(1, 2)), 1e-6)
            found += martingale[:, None, None, None] * (figures - past) * (end <= self._times)
            before = after
        return found

    def _inverse_weighted(self, arm: int, own: Figures, predicted: Any) -> Estimate:
        inverse = self.propensity.inverse(arm)
        value, influence = self._mean((weighted := inverse[:, None, None, None] * own) + predicted)
        terms = self._weight[:, None] * weighted.reshape(len(own), -1)
        influence += self.propensity.influence(terms).reshape(influence.shape)
        influence *= (1 + self.population.model.missing) ** 0.5  # the confounders were imputed once
        return Estimate(
            value * self._followed(arm),
            influence,
            own[:0],
            own[:0],
            self._units(arm, self._life.weight * inverse),
        )

    def _mean(self, figures: Figures) -> tuple[Figures, Figures]:
        value = np.tensordot(self._weight, figures, 1)
        return value, self._weight[:, None, None, None] * (figures - value)

    def _lines(
        self, names: tuple[Any, ...], value: np.ndarray, parts: list[tuple[Estimate, Any]], kind: int
    ) -> Iterator[tuple[Any, ...]]:
        """The lines of a figure whose error is that of a sum of the arms' own, each times a slope."""
        influence, more, less = (
            sum(getattr(one, name)[:, kind] * slope for one, slope in parts)
            for name in ("influence", "more", "less")
        )
        own = self._life.units.error(np.reshape(influence, (len(self._arm), -1))).reshape(value.shape) ** 2
        error = np.sqrt(np.maximum(own + np.square(more).sum(axis=0) - np.square(less).sum(axis=0), own / 4))
        error, units = np.where(error > 1e-12, error, np.nan) + 0 * value, min(one.units for one, _ in parts)
        reach = critical(self.level, units) * error
        if names[1] == "risk":
            bounds = log_log_bounds(value, error, self.level, units)
        else:
            bounds = (
                (value * np.exp(-reach), value * np.exp(reach))
                if names[1] == "risk_ratio"
                else (value - reach, value + reach)
            )
        for (j, k), one in np.ndenumerate(np.where(np.isinf(value), np.nan, value)):
            cause = self.population.model.causes[j]
            yield (
                *names[:2],
                cause,
                self.horizons[k],
                *names[2:],
                one,
                bounds[0][j, k],
                bounds[1][j, k],
                error[j, k] + 0 * reach[j, k],
            )


def check_treatment(cells: pd.Series, outcomes: Outcomes, terms: Terms) -> None:
    """Refuse a treatment that is no term, makes no arms, or changes during follow-up."""
    name, codes = str(cells.name), pd.factorize(cells)[0]
    if changed := len(np.unique(outcomes.subject[(codes != codes[first_rows(outcomes)]) & (codes >= 0)])):
        raise InputError(
            f"Column {quote(name)} changes during the follow-up of {counted(changed, 'subject')}, so it has "
            "no arms. To compare subjects as they were at some time, set data.landmark to that time."
        )
    with collect_notices():
        read_groups(cells, outcomes)
    if name not in terms.varied:
        raise InputError(
            f"The treatment {quote(name)} must be a term of data.formula, and no stratum or group."
        )


def treatment_effects(
    model: SurvivalEstimator, X: Any, y: Any, treatment: str, times: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """The table of ``treatment.csv``, from a model and the cohort that it was fitted to.

    The other covariates are the confounders of the column `treatment`.

    Returns
    -------
    DataFrame
        Columns ``method``, ``measure``, ``cause``, ``time``, ``level``, ``reference``, ``estimate``,
        ``lower``, ``upper`` and ``se``, which for a ratio is that of its logarithm.
    """
    with computing(model, level):
        outcomes, horizons = model.predictor_.read(None, y)[1], np.unique(model.predictor_.horizons(times))
        return Treatment.of(model, paired_frame(X, len(outcomes)), outcomes, treatment, horizons, level).table
