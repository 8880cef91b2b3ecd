"""What each covariate does: hazard ratios where a model has them, and standardised risk contrasts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from riskrace.curves import banded, check_times
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError
from riskrace.intervals import critical, p_value
from riskrace.metrics.life_table import row_weights, subject_rows
from riskrace.notices import collect_notices, notify
from riskrace.prediction.chained import apart, imputed
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.contrasts import compared, units_between
from riskrace.quantities.hazard_ratios import Contrast, bends, hazard_ratio_table, rounded
from riskrace.quantities.ratio_terms import ratio_terms, ratio_units

COLUMNS = ["cause", "term", "measure", "time", "estimate", "lower", "upper", "se", "p", "missing_information"]
#: Contrasts use this many draws, unless told otherwise.
MOST_DRAWS = 200
#: All contrasts together predict about `_BUDGET` rows, and each takes from `_FEWEST_ROWS` to `_MOST_ROWS`.
_BUDGET, _FEWEST_ROWS, _MOST_ROWS = 4096, 32, 256
#: An estimate that needs no draws is cheap, and takes this many times the rows.
_POINT_FACTOR = 16
#: A sample is balanced on rough risks: of so many rows times draws, with so many draws.
_SCREENED, _SCREENING_DRAWS = 1 << 18, 32
#: The cells of the changed designs that are held at once. A category makes them grow as its levels squared.
_MOST_CELLS = 2**23


@dataclass(frozen=True, eq=False)
class Population:
    """The subjects that risks are averaged over: each one's first row, and how many people it stands for.

    Risks are those of subjects who are event-free at `origin`.
    """

    model: Predictor
    X: pd.DataFrame
    design: Design
    weight: np.ndarray
    origin: float = 0.0
    #: The outcomes of the cohort, if there is one, and the positions of these rows among them.
    outcomes: Outcomes | None = None
    rows: np.ndarray | None = None

    @classmethod
    def of(
        cls, model: Predictor, X: Any, outcomes: Outcomes | None = None, origin: float | None = None
    ) -> "Population":
        """The rows of `X`, or the subjects of a cohort. By default risks count from its first entry."""
        if not len(frame := model.terms.rows(X)):
            raise InputError("X has no rows to average over.")
        with collect_notices():  # what there is to say was said in the fit, or in predicting
            design = model.terms.design(frame)
        if outcomes is None:
            return cls(model, frame, model.terms.completed(design), np.ones(len(frame)), origin or 0.0)
        sources, outcomes = apart(design, outcomes)
        (design,) = imputed(model.terms, design[sources], outcomes, 1, 0, learn=False)[1]
        rows = subject_rows(outcomes)
        origin = float(outcomes.entry[outcomes.used].min()) if origin is None else origin
        return cls(
            model,
            frame.iloc[sources[rows]],
            design[rows],
            row_weights(outcomes)[rows],
            origin,
            outcomes,
            rows,
        )

    def sample(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions of at most this many rows, and shares with which they stand for the population.

        Equal rows are taken together. Of more, a systematic sample is weighted to have the population's mean
        predicted risks and, as its size allows, the mean and variance of each feature. That removes most of
        the sampling error of a mean risk.
        """
        places, shares = self._distinct
        if len(places) <= most:
            return places, shares
        places, shares, known = self._screened
        picked, own = _balanced(shares, known, most)
        return places[picked], own

    @cached_property
    def _screened(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """A far larger sample, its shares, and what `sample` balances, the most useful first."""
        model, (places, shares) = self.model, self._distinct
        most = _SCREENED // (4 if model.has_point else _SCREENING_DRAWS)
        picked, shares = _balanced(shares, [self.design.matrix[places]], most)
        design = self.design[places[picked]]
        source = model.source(Paths.entering(design, self.origin), "cif", _SCREENING_DRAWS, bands=False)
        risks = source.expected(np.maximum(model.default_times, self.origin))[:, 1:]
        known = [np.nan_to_num(risks).reshape(len(design), -1), design.matrix, np.square(design.matrix)]
        return places[picked], shares, known

    @property
    def distinct(self) -> int:
        """The number of different rows."""
        return len(self._distinct[0])

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows, in order along one direction through the covariates, and their shares."""
        design = self.design.keys
        key = np.zeros(len(design))
        for number, values in enumerate(design.T):
            key += values * (np.sqrt(number + 2.1) / (np.ptp(values) or 1))
        _, rows, codes = np.unique(key, return_index=True, return_inverse=True)
        return rows, np.bincount(codes, self.weight) / self.weight.sum()

    def mean_risks(
        self,
        designs: list[Design],
        shares: np.ndarray,
        times: np.ndarray,
        max_draws: int | None,
        bands: bool = True,
    ) -> list[Float[np.ndarray, "draws designs causes times"] | None]:
        """The mean incidences of each design under the draws, and under the point estimate."""
        source = self.model.source(
            Paths.entering(Design.joined(designs), self.origin), "cif", max_draws, bands
        )
        shape = (len(designs), source.n_causes, len(times))
        totals = [np.zeros((size, *shape)) if size else None for size in source.sizes]
        for rows, columns, *both in source.blocks(times):
            design, row = np.divmod(np.arange(rows.start, rows.stop), len(shares))
            own = np.unique(design)
            for total, curves in zip(totals, both, strict=True):
                if total is not None and curves is not None:
                    sums = ((design == own[:, None]) * shares[row]) @ curves.cif.reshape(
                        len(total), len(row), -1
                    )
                    total[:, own[0] : own[-1] + 1, :, columns] += sums.reshape(
                        len(total), len(own), shape[1], -1
                    )
        return totals

    @cached_property
    def contrasts(self) -> list[Contrast]:
        """Each category against the first, and each number at its upper quartile against its lower."""
        terms, found = self.model.terms, []
        for column in terms.varied:
            grid = terms.grid(column)
            if not terms.is_numeric(column):
                found += [Contrast(f"{column}={level}", column, level, grid[0]) for level in grid[1:]]
                continue
            values = terms.read(self.X, column).to_numpy()
            known, low, high = np.isfinite(values), grid[0], grid[-1]
            if known.any() and len(grid) > 2:
                quartiles = np.quantile(
                    values[known], [0.25, 0.75], weights=self.weight[known], method="inverted_cdf"
                )
                low, high = rounded(*quartiles) if quartiles[0] < quartiles[1] else rounded(low, high)
            one = Contrast.of_numbers(column, high, low)
            found.append(one._replace(term=column) if len(grid) == 2 and high - low == 1 else one)
        return found

    @cached_property
    def all_contrasts(self) -> list[Contrast]:
        """`contrasts`, with the ends of each bent number, which two quartiles would not describe."""
        more = [one for one in bends(self.model, self.origin) if one.value != one.reference]
        found = {one.term: one for one in (*self.contrasts, *more)}.values()
        return sorted(found, key=lambda one: self.model.terms.columns.index(one.column))

    def hazard_ratios(self, level: float) -> pd.DataFrame:
        """The table of ``hazard_ratios.csv``."""
        return hazard_ratio_table(self.model, self.all_contrasts, level, self.origin)


def _balanced(shares: np.ndarray, known: list[np.ndarray], most: int) -> tuple[np.ndarray, np.ndarray]:
    """A systematic sample, with shares that give it the means of as many `known` columns as it can bear."""
    if len(shares) <= most:
        return np.arange(len(shares)), shares
    picked, times = np.unique(
        np.searchsorted(shares.cumsum(), (np.arange(most) + 0.5) / most), return_counts=True
    )
    own, widths = times / most, np.cumsum([part.shape[1] for part in known])
    if known := known[: (4 * widths <= most).sum()]:
        rows, means = (
            np.hstack([part[picked] for part in known]),
            np.hstack([shares @ part for part in known]),
        )
        centred = rows - own @ rows
        tilt = np.linalg.lstsq((centred.T * own) @ centred, means - own @ rows, rcond=1e-8)[0]
        own = np.maximum(own * (1 + centred @ tilt), 0)
    return picked, own / own.sum()


def effects(
    model: Predictor, X: Any, times: np.ndarray, level: float, y: Any, landmark: Any, max_draws: int | None
) -> pd.DataFrame:
    """`effects_table` for the rows of `X`, or for the subjects of the cohort that `X` and `y` make."""
    X, outcomes = (X, None) if y is None else model.read(X, y)
    origin, *others = [None] if landmark is None else check_times(landmark, "landmark")
    if others:
        raise InputError("landmark must be one time.")
    return effects_table(Population.of(model, X, outcomes, origin), times, level, max_draws)


def effects_table(
    population: Population, times: np.ndarray, level: float, max_draws: int | None
) -> pd.DataFrame:
    """The table of ``effects.csv``: by cause, first the hazard ratios, then the risk contrasts."""
    lines = [*_hazard_ratios(population, level), *_risk_contrasts(population, times, level, max_draws)]
    causes = population.model.causes
    lines = [(causes[j], *line) for j, *line in sorted(lines, key=lambda line: line[0])]
    table = pd.DataFrame(lines, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[3:], float))
    return table if population.model.imputations > 1 else table.drop(columns=COLUMNS[-1])


def _hazard_ratios(population: Population, level: float) -> list[tuple[Any, ...]]:
    model = population.model
    if (coefficients := model.pooled_coefficients()) is None:
        return []
    names, changes = ratio_terms(model.terms, tuple(population.contrasts))
    (estimate, error), units = coefficients.of(changes), ratio_units(model, changes)
    estimate, error = np.where(units, estimate, np.nan), error + 0 * critical(level, units)
    widening = model.intervals(level).widening if model.imputations == 1 else 1  # or else Rubin's rules hold
    error, lost = error * widening, coefficients.missing_information(changes)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        if coefficients.draws is None:
            reach, p = critical(level, units) * error, p_value(estimate / error, units)
            bounds = np.array([estimate, estimate - reach, estimate + reach])
        else:
            bounds, p = np.array(banded(estimate, coefficients.draws @ changes.T, level)), estimate * np.nan
        return [
            (
                j,
                names[k],
                coefficients.measure,
                np.nan,
                *np.exp(bounds[:, j, k]),
                error[j, k],
                p[j, k],
                lost[j, k],
            )
            for j, k in np.ndindex(estimate.shape)
        ]


def _risk_contrasts(
    population: Population, times: np.ndarray, level: float, max_draws: int | None
) -> list[tuple[Any, ...]]:
    model, contrasts = population.model, population.all_contrasts
    if not contrasts:
        return []
    sides = list(
        dict.fromkeys((one.column, value) for one in contrasts for value in (one.value, one.reference))
    )
    most = int(np.clip(_BUDGET // len(sides), _FEWEST_ROWS, _MOST_ROWS))

    def risks(most: int, bands: bool) -> list[np.ndarray | None]:
        places, shares = population.sample(most)
        rows, design = population.X.iloc[places], population.design[places]
        step, blocks = max(_MOST_CELLS // design.matrix.size, 1), []
        for start in range(0, len(sides), step):
            with collect_notices():
                designs = [model.terms.what_if(rows, design, *side) for side in sides[start : start + step]]
            blocks.append(population.mean_risks(designs, shares, times, max_draws or MOST_DRAWS, bands))
        return [None if parts[0] is None else np.concatenate(parts, 1) for parts in zip(*blocks, strict=True)]

    (draws, point), distinct = risks(most, True), population.distinct
    if point is not None and distinct > most and not model.compiles:
        most, rough = most * _POINT_FACTOR, point
        point = risks(most, False)[1]
        assert point is not None
        draws = None if draws is None else draws * (point + 1e-300) / (rough + 1e-300)
    if distinct > most:
        notify(
            "effects_sampled",
            f"Risk differences and ratios are averaged over {most:,} subjects, weighted to have the "
            "mean risks and covariates of all. In Python, predict_contrast averages over everybody.",
        )
    centre = draws if point is None else point
    assert centre is not None
    centre, lines, intervals = centre.mean(axis=0), [], model.intervals(level)
    for term, column, *values in contrasts:
        one, other = (sides.index((column, value)) for value in values)
        with collect_notices():
            pair = model.terms.what_if(population.X.iloc[[0, 0]], population.design[[0, 0]], column, values)
        both = compared(
            intervals,
            units_between(model, pair[:1], pair[1:]),
            None if draws is None else (draws[:, one], draws[:, other]),
            (centre[one], centre[other]),
            times,
            population.origin,
        )
        for measure, (band, spread) in zip(("risk_difference", "risk_ratio"), both, strict=True):
            with np.errstate(divide="ignore", invalid="ignore"):
                error = lost = p = band.lower * np.nan
                if spread is not None:
                    error = intervals.error(spread) * intervals.widening + 0 * band.lower
                    lost = model.missing_information(spread) if model.imputations > 1 else p
            lines += [
                (j, term, measure, times[k], *(part[j, k] for part in (*band, error, p, lost)))
                for j, k in np.ndindex(error.shape)
            ]
    return lines
