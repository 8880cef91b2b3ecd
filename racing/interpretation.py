"""What a racing fit says: its parameters, its sub-risks, and whose events they are."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from racing.draws import RacingCurves
from racing.model import Racing
from racing.subrisks import Subrisk, subrisks_of
from racing.summaries import winning_shares
from riskrace.cohort import CENSORED
from riskrace.curves import Band, banded, row_labels
from riskrace.data.outcomes import Outcomes, validate_outcomes
from riskrace.errors import InputError, check_number
from riskrace.paths import Paths, Periods
from riskrace.posterior import Parameter, parameter_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from riskrace.report import Section

#: The time, in typical event times, that stands for "ever".
_EVER = 1e30
_VALUES_AT_ONCE = 1 << 21


class RacingPosterior(RacingCurves):
    """The parameters, sub-risks and report of `racing.DelegateRacing`."""

    shape: str

    def subrisk_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The sub-risks that the data establish, on the user's scale.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``subrisk`` (from 1, the busiest first), ``quantity``, ``feature``, ``mean``,
            ``sd``, ``lower`` and ``upper``. The quantities are the ``share`` of the cause's events, the
            ``weight``, the ``shape``, the ``intercept`` and a ``coefficient`` for each feature.
        """
        check_number("level", level, below=1)
        with self._computing():
            lines = list(self._subrisk_draws())
        table = parameter_table([self._parameter("", line[-1]) for line in lines], 0, level)
        labels = pd.DataFrame(
            [line[:-1] for line in lines], columns=["cause", "subrisk", "quantity", "feature"]
        )
        return labels.join(table[["mean", "sd", "lower", "upper"]])

    def subrisk_probabilities(
        self,
        X: Any,
        y: Any = None,
        *,
        time: float | None = None,
        level: float = 0.95,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """For each subject, the probability that each sub-risk is the one that strikes. They sum to one.

        Parameters
        ----------
        y : as for `fit`, optional
            What is known of the outcomes. For a censored subject it is the event that is still to come.
        time : float, optional
            Without `y`, take the event to have come by this time. By default it may come at any time.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``), ``cause``, ``subrisk``, ``probability``, ``lower`` and ``upper``.
        """
        check_number("level", level, below=1)
        if time is not None:
            check_number("time", time)
            if y is not None:
                raise InputError(
                    "Give either the outcomes y or a time by which the event has come, not both."
                )
        with self._computing():
            design, subrisks, ids = self._design(X), self._subrisks(), None
            if y is None:
                paths, causes = Paths.of(design), np.zeros(len(design), int)
                upper = np.full(len(design), np.inf if time is None else float(time))
            else:
                outcomes = self._outcomes(y, len(design))
                paths, last = _last_periods(design, outcomes)
                upper, causes = outcomes.upper[last], outcomes.cause[last]
                ids = Periods.read(y, len(design)).ids if isinstance(y, pd.DataFrame | Mapping) else None
            band = self._winners(subrisks, paths, upper, causes, level, max_draws)
        labels = self._labels(subrisks).to_frame(index=False).iloc[np.tile(range(len(subrisks)), len(paths))]
        return pd.DataFrame(
            row_labels(len(paths), len(subrisks), ids)
            | {name: column.to_numpy() for name, column in labels.items()}
            | {name: part.ravel() for name, part in zip(("probability", "lower", "upper"), band, strict=True)}
        )

    def subrisk_representatives(self, X: Any, y: Any, *, max_draws: int | None = None) -> pd.DataFrame:
        """The mean covariates of the subjects with an event, weighted by the chance of each sub-risk.

        Returns
        -------
        DataFrame
            A row for each cause and sub-risk, and a column for each feature. A category has its share, and a
            covariate that is modelled on the log scale its geometric mean.
        """
        with self._computing():
            design, subrisks = self._design(X), self._subrisks()
            _, rows, chances = self._events_won(subrisks, design, self._outcomes(y, len(design)), max_draws)
        return self._representatives(subrisks, rows, chances)

    def plot_subrisks(self, X: Any, y: Any) -> "Figure":
        """The report's Isomap picture of the subjects with an event and the sub-risks' representatives."""
        from racing.reporting import subjects_figure

        with self._computing():
            design = self._design(X)
            if not design.shape[1]:
                raise InputError(
                    "The model has no covariates, so there is nothing to set its subjects apart."
                )
            return subjects_figure(self, design, self._outcomes(y, len(design)))

    def _parameters(self) -> list[Parameter]:
        arrays = self.fit_.arrays
        named = {"total_log_likelihood": arrays["log_likelihood"]}
        for j, cause in enumerate(self.causes_):
            for feature, draws in zip(
                self.encoder_.features, arrays["log_hazard_ratios"][:, j].T, strict=True
            ):
                named[f"log_hazard_ratio[{cause}, {feature.name}]"] = draws
        shapes = arrays["shapes"][..., 0]
        if self.shape == "shared":
            named["shape"] = shapes[:, 0]
        elif self.shape == "per_cause":
            named |= {f"shape[{cause}]": shapes[:, j] for j, cause in enumerate(self.causes_)}
        parameters = [self._parameter(name, draws, monitored=True) for name, draws in named.items()]
        lines = list(self._subrisk_draws())
        split = {line[0] for line in lines if line[1] > 1}
        for cause, number, quantity, name, draws in lines:
            if {"shape": self.shape == "per_subrisk", "share": cause in split}.get(quantity, True):
                label = f"{cause}, sub-risk {number}" + ("" if name is None else f", {name}")
                parameters.append(self._parameter(f"{quantity}[{label}]", draws))
        return parameters

    def _report_sections(self, X: pd.DataFrame, outcomes: Outcomes) -> "list[Section]":
        from racing.reporting import subrisk_sections

        with self._computing():
            return subrisk_sections(self, self._design(X), outcomes)

    def _parameter(self, name: str, values: np.ndarray, monitored: bool = False) -> Parameter:
        """A parameter from a value for each stored draw. Aligned labels say nothing of convergence."""
        draws = values[self._stored_rows(np.arange(self.fit_.draws))]
        estimate = float(values[0]) if self._has_point_curves else None
        known = estimate is None or not np.isnan(draws).all()
        return Parameter(name, draws if known else None, estimate, monitored=monitored)

    def _subrisks(self) -> list[Subrisk]:
        counted = slice(1) if self._has_point_curves else slice(None)
        return subrisks_of(self._racing(), self.fit_.arrays["events"], counted)

    def _labels(self, subrisks: list[Subrisk]) -> pd.MultiIndex:
        pairs = [(self.causes_[one.cause], one.number) for one in subrisks]
        return pd.MultiIndex.from_tuples(pairs, names=["cause", "subrisk"])

    def _subrisk_draws(self) -> Iterator[tuple[Any, int, str, str | None, np.ndarray]]:
        """The cause, number, quantity, feature and draws of each line of `subrisk_summary`."""
        features = self.encoder_.features
        for one in self._subrisks():
            slopes = one.coefficients[:, 1:] / [feature.scale for feature in features]
            shift = slopes @ [feature.centre for feature in features] + one.shape * np.log(self.time_scale_)
            # A MAP fit counts wins at the mode only, so its shares have no interval.
            share = one.share if self.fit_.chains else np.append(one.share[0], one.share[1:] * np.nan)
            own = {"share": share, "weight": one.weight, "shape": one.shape}
            for quantity, draws in (own | {"intercept": one.coefficients[:, 0] - shift}).items():
                yield self.causes_[one.cause], one.number, quantity, None, draws
            for feature, draws in zip(features, slopes.T, strict=True):
                yield self.causes_[one.cause], one.number, "coefficient", feature.name, draws

    def _outcomes(self, y: Any, n_rows: int) -> Outcomes:
        outcomes = validate_outcomes(y, censored=self.censored_, causes=self.causes_)
        if len(outcomes) != n_rows:
            raise InputError(f"X has {n_rows:,} rows and y has {len(outcomes):,}. They must match.")
        return outcomes

    def _winners(
        self,
        subrisks: list[Subrisk],
        paths: Paths,
        upper: np.ndarray,
        causes: np.ndarray,
        level: float,
        max_draws: int | None,
    ) -> Band:
        """Which sub-risk wins an event between each subject's landmark and `upper`: (subjects, sub-risks)."""
        draws, point = self._chosen_draws(max_draws), self._has_point_curves
        racing = self._racing(np.append(np.zeros(int(point), int), self._stored_rows(draws)))
        n_draws, n_causes, n_components = racing.shapes.shape
        members = np.zeros((len(subrisks), n_causes, n_components), np.float32)
        for row, one in zip(members, subrisks, strict=True):
            row[one.cause, one.components] = 1
        apart = Racing(
            *(
                leaf.reshape(n_draws, -1, 1, *leaf.shape[3:])
                for leaf in (racing.log_weights, racing.coefficients, racing.shapes)
            )
        )
        entry, lower, upper = (part / self.time_scale_ for part in (paths.entry, paths.start, upper))
        result, size = np.empty((3, len(paths), len(subrisks))), max(_VALUES_AT_ONCE // racing.shapes.size, 1)
        for exact in (True, False):
            chosen = np.flatnonzero((upper == lower) == exact)
            for rows in (chosen[top : top + size] for top in range(0, len(chosen), size)):
                design = paths.design[rows]
                if exact:
                    won = winning_shares(racing, design, entry[rows], lower[rows], causes[rows])
                    won = won.transpose(0, 3, 1, 2)
                else:  # the incidences of a race in which each component is a cause
                    ends = np.minimum(upper[rows, None], _EVER)
                    won = self._race(apart, design, ends, entry[rows], lower[rows]).cif.astype(np.float64)
                    possible = (causes[rows, None] == np.arange(1, n_causes + 1)) | (causes[rows, None] <= 0)
                    won = (won.reshape(n_draws, len(rows), n_causes, -1) + 1e-100) * possible[..., None]
                won = np.tensordot(won, members, axes=((2, 3), (1, 2)))
                won /= won.sum(axis=-1, keepdims=True)
                estimate = won[0] if point else won.mean(axis=0)
                result[:, rows] = banded(estimate, won[int(point) :] if len(draws) else None, level)
        return Band(*result)

    def _events_won(
        self,
        subrisks: list[Subrisk],
        design: np.ndarray,
        outcomes: Outcomes,
        max_draws: int | None,
        most: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At `most` so many rows with an event, their design, and the chance that each sub-risk won it."""
        rows = np.flatnonzero(outcomes.cause != CENSORED)
        if not len(rows):
            raise InputError("y has no events, so no subject stands for a sub-risk.")
        if most is not None and len(rows) > most:
            rows = np.sort(np.random.default_rng(self.random_state).choice(rows, most, replace=False))
        kept = np.flatnonzero(np.isin(outcomes.subject, outcomes.subject[rows]))
        paths, last = _last_periods(design[kept], outcomes.take(kept))
        rows = kept[last]
        band = self._winners(subrisks, paths, outcomes.upper[rows], outcomes.cause[rows], 0.5, max_draws)
        return rows, paths.design, band.estimate

    def _representatives(
        self, subrisks: list[Subrisk], design: np.ndarray, chances: np.ndarray
    ) -> pd.DataFrame:
        with np.errstate(invalid="ignore"):  # a cause may have no events
            means = chances.T @ design / chances.sum(axis=0)[:, None]
        shifts = {one.column: getattr(one, "shift", None) for one in self.encoder_.covariates}
        columns = {}
        for feature, values in zip(self.encoder_.features, means.T, strict=True):
            values = values * feature.scale + feature.centre
            logged = feature.kind == "log"
            columns[feature.column if logged else feature.name] = (
                np.exp(values) - shifts[feature.column] if logged else values
            )
        return pd.DataFrame(columns, index=self._labels(subrisks))


def _last_periods(design: np.ndarray, outcomes: Outcomes) -> tuple[Paths, np.ndarray]:
    """Each subject's period after the last time at which it was event-free, and the row of that time."""
    order = np.lexsort((outcomes.entry, outcomes.used, outcomes.subject))
    last = order[np.diff(outcomes.subject[order], append=-1) != 0]
    kept = np.union1d(np.flatnonzero(outcomes.used), last)
    periods = Periods(outcomes.entry[kept], outcomes.subject[kept])
    return Paths.of(design[kept], periods, outcomes.time[last]), last
