"""Delegate racing as a scikit-learn estimator."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from racing.draws import (
    race_curves,
    stored_racing,
    stored_rows,
    training_arrays,
    training_cohort,
)
from racing.gibbs.schedule import Samples, sample, sample_chain
from racing.gibbs.state import one_time_a_row
from racing.gibbs.sweep import Sweep
from racing.imputation import imputed_table
from racing.map.fitting import batches_of, find_mode
from racing.model.curves import curves
from racing.model.likelihood import SHAPES, Racing
from racing.model.pointwise import expected_events, subject_log_likelihood, total_log_likelihood
from racing.priors import priors_of
from racing.settings import RacingSettings
from racing.subrisks import tables
from racing.subrisks.alignment import alignment
from racing.subrisks.hazards import log_hazard_ratios
from riskrace.cohort import OUTCOME_KINDS, Cohort, bucket
from riskrace.curves import Curves
from riskrace.data.outcomes import Outcomes
from riskrace.errors import InputError, check_choice, check_flag, check_number
from riskrace.estimator.model import computing, design_of, require_finite, would_converge
from riskrace.estimator.survival import SurvivalEstimator
from riskrace.notices import notify
from riskrace.numerics import merge_chains
from riskrace.optimise.settings import Settings
from riskrace.posterior import Fit, Parameter, Replicate
from riskrace.streaming.batches import Batches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The share of divergent trajectories beyond which a fit does not count as converged.
_MOST_DIVERGENT = 0.01
#: About how many rows with a known time cost as much as one whose event time is hidden.
_QUADRATURE_COST = 30


@dataclass(kw_only=True, repr=False, eq=False)
class DelegateRacing(RacingSettings, SurvivalEstimator):
    """Competing risks in which each cause is itself a race among sub-risks.

    A sub-risk is a gamma mixture of Weibull laws whose time is sped up or slowed down by the covariates. The
    first to arrive decides the time and the cause, so effects need be neither proportional nor monotone.

    Parameters
    ----------
    max_subrisks : int
        The most sub-risks that a cause may have (K). With 1 the model is plain Weibull or Lomax racing.
    shape : {"per_subrisk", "per_cause", "shared", "fixed"}
        Who shares a Weibull shape (a). ``shared`` is the WDR paper's model, and ``fixed`` at 1 is LDR.
    plateau : bool
        Give each cause a ceiling in time, learnt from the data, so that its incidence can level off as it
        does with a cured fraction. The papers' model has none.
    inference : {"gibbs", "nuts", "map"}
        Where only one of `warmup` and `thin` is given, Gibbs takes 1000 or 8 for the other, and NUTS 400 or
        1.
    acceptance : float
        The acceptance rate at which NUTS aims. A higher one gives shorter steps and fewer divergences.

    Notes
    -----
    `racing.settings.RacingSettings` and `riskrace.estimator.SurvivalEstimator` have the other arguments.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = DelegateRacing().fit(X, y)
    >>> list(model.predict_curves(X.head(), times=[1, 5]))
    ['row', 'cause', 'time', 'cif', 'lower', 'upper']
    """

    inferences = ("gibbs", "nuts", "map")
    outcome_kinds = frozenset(OUTCOME_KINDS)
    weightings = frozenset({"count", "weight"})
    _remembers_entry = True
    _lengths = {"gibbs": ((1000, 8), (300, 2)), "nuts": ((400, 1), (400, 1))}

    shape: str = "per_subrisk"
    plateau: bool = True
    acceptance: float = 0.9

    @property
    def title(self) -> str:
        """The model's name in words."""
        law = "Lomax" if self.shape == "fixed" else "Weibull"
        return f"{law} racing" if self.max_subrisks == 1 else f"{law} delegate racing"

    def impute_outcomes(
        self, X: Any, y: Any, level: float = 0.95, *, max_draws: int | None = 200
    ) -> pd.DataFrame:
        """The posterior of each cause and each event time that `y` leaves unknown.

        Parameters
        ----------
        X, y
            As for `fit`, and usually the same data.
        level : float
            The probability inside the interval of a time.
        max_draws : int or None
            Use at most this many posterior draws, evenly spaced. None takes all.

        Returns
        -------
        DataFrame
            One line for each event of unknown cause, unknown time or censored to an interval, and each cause
            that it may have. ``row`` counts the rows of `y` from 0, and ``probability`` is that of the
            ``cause``. Given that cause, ``time`` is the median time of the event, between ``lower`` and
            ``upper``. A time that was seen fills all three.
        """
        return imputed_table(self, X, y, level, max_draws)

    def subrisk_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The sub-risks that the data establish, on the user's scale.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``subrisk`` (from 1, the busiest first), ``quantity``, ``feature``, ``mean``,
            ``sd``, ``lower`` and ``upper``. The quantities are the ``share`` of the cause's events, the
            ``weight``, the ``shape``, the ``intercept`` and a ``coefficient`` for each feature.
        """
        return tables.summary(self, level)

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
        return tables.probabilities(self, X, y, time, level, max_draws)

    def subrisk_representatives(self, X: Any, y: Any, *, max_draws: int | None = None) -> pd.DataFrame:
        """The mean covariates of the subjects with an event, weighted by the chance of each sub-risk.

        Returns
        -------
        DataFrame
            A row for each cause and sub-risk, and a column for each feature. A category has its share, and a
            covariate that is modelled on the log scale its geometric mean.
        """
        with computing(self):
            (frame, outcomes), subrisks = self._outcomes(X, y), tables.model_subrisks(self)
            _, rows, chances = tables.events_won(self, subrisks, design_of(self, frame), outcomes, max_draws)
        return tables.representatives(self, subrisks, rows, chances)

    def plot_subrisks(self, X: Any, y: Any) -> "Figure":
        """The report's Isomap picture of the subjects with an event and the sub-risks' representatives."""
        from racing.subrisks.plots import Subjects  # matplotlib is slow to import

        with computing(self):
            frame, outcomes = self._outcomes(X, y)
            if not self.encoder_.features:
                raise InputError(
                    "The model has no covariates, so there is nothing to set its subjects apart."
                )
            return Subjects(self, design_of(self, frame), outcomes).figure()

    # Settings.

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("model.shape", self.shape, (*SHAPES, "fixed"))
        check_number("inference.acceptance", self.acceptance, below=1)
        check_flag("model.plateau", self.plateau)
        if priors_of(self.priors).separate_precisions and self.inference == "nuts":
            raise InputError(
                "The papers' priors are too vague for NUTS. Use model.priors=default, or inference=gibbs."
            )

    def _check_kinds(self, kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> None:
        super()._check_kinds(kinds, weightings)
        if "weight" in weightings and self.inference != "map":
            raise InputError(
                f"{self.title} cannot honour sampling weights with inference={self.inference}. "
                "Use inference=map, or data.count if a row stands for so many identical subjects."
            )

    def _optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        hidden = np.asarray(jax.device_get(sample).hidden).mean()
        return Settings.of(self, n_rows, 1 + _QUADRATURE_COST * hidden)

    # Fitting.

    def _sweep(self) -> Sweep:
        return Sweep(self.shape, self.polya_gamma, self.plateau)

    def _cohort(self, frame: pd.DataFrame, outcomes: Outcomes) -> Cohort:
        """Each row draws fresh gamma rates, so a row that was split for no reason is joined again."""
        return super()._cohort(frame, outcomes).merged()[0]

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        priors = priors_of(self.priors)
        if self.inference == "map":
            with batches_of(self, cohort) as batches:
                return self._fit_batches(batches, cohort.n_exact)
        passed: list[Fit] = []

        def converged(samples: Samples) -> bool:
            # Longer chains do not mend divergences, so those are left to the last verdict.
            fit = replace(self._sampled_fit(samples, cohort), info={})
            if would_converge(self, partial(self._finish, fit, np.asarray(cohort.design))):
                passed.append(fit)
            return bool(passed)

        if self.inference == "gibbs":
            samples = sample(key, one_time_a_row(cohort), priors, self._sweep(), self._schedule(), converged)
        else:
            from racing.nuts import Nuts, sample_nuts  # blackjax is slow to import

            kernel, lengths = Nuts(self.max_subrisks, self.shape, self.plateau), self._schedule().lengths
            samples = sample_nuts(
                key, one_time_a_row(cohort), priors, kernel, self.acceptance, lengths, converged
            )
        return replace(passed[0], info=samples.info) if passed else self._sampled_fit(samples, cohort)

    def _sampled_fit(self, samples: Samples, cohort: Cohort) -> Fit:
        racing, events, log_likelihood = merge_chains(
            (samples.racing, samples.events, samples.log_likelihood)
        )
        if cohort.hides_times and self.inference == "gibbs":
            log_likelihood = total_log_likelihood(racing, cohort.padded(bucket(cohort.n_rows)))
        require_finite(self, log_likelihood)
        arrays = self._posterior_arrays(racing, events, log_likelihood, cohort)
        arrays |= training_arrays(cohort)
        return Fit(arrays, draws=len(events), chains=self.chains, info=samples.info)

    def _fit_batches(self, batches: Batches, n_exact: float) -> Fit:
        """Fit rows that need not be in memory, `n_exact` of which are events at a known time."""
        mode = find_mode(self, batches, priors_of(self.priors), self.shape)
        totals = np.full(len(mode.racing.shapes), np.nan)  # known at the mode only
        events = expected_events(jax.tree.map(lambda leaf: leaf[:1], mode.racing), batches.sample)
        arrays = self._posterior_arrays(
            mode.racing, np.repeat(events, len(totals), axis=0), totals, batches.sample
        )
        arrays["log_likelihood"][0] = mode.log_likelihood - n_exact * np.log(self.time_scale_)
        return mode.fit(arrays)

    def _posterior_arrays(
        self, racing: Racing, events: np.ndarray, log_likelihood: np.ndarray, cohort: Cohort
    ) -> dict[str, np.ndarray]:
        """The arrays of a `Fit`, from draws along the first axis. Without chains, the first is the mode.

        `events` counts each sub-risk's wins.
        """
        racing = jax.tree.map(np.asarray, racing)
        places = (*np.indices(events.shape)[:2], alignment(racing, events))
        arrays = {name: leaf[places] for name, leaf in vars(racing).items() if leaf is not None}
        arrays["events"] = events[places]
        arrays["log_likelihood"] = log_likelihood.astype(np.float64) - cohort.n_exact * np.log(
            self.time_scale_
        )
        arrays["log_hazard_ratios"] = log_hazard_ratios(racing, cohort, self.encoder_.features)
        return arrays

    def _finish(self, fit: Fit, design: np.ndarray) -> None:
        super()._finish(fit, design)
        divergences = fit.info.get("divergences", 0)
        if not divergences:
            return
        remedy = f"Try inference.acceptance={1 - (1 - self.acceptance) / 5:.6g}, or inference=gibbs."
        message = f"{divergences:,} of {fit.draws:,} trajectories diverged, so NUTS may have missed part of"
        notify("divergences", f"{message} the posterior. {remedy}", divergences, level="warning")
        if divergences > _MOST_DIVERGENT * fit.draws:
            self.diagnostics_.update(converged=False, remedy=self.diagnostics_["remedy"] or remedy)

    def _fit_and_draw(
        self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array, entry: Array | None = None
    ) -> Replicate:
        """Each chain prunes on its own here, and rows are not merged."""
        settings = priors_of(self.priors), self._sweep(), self._schedule(fixed=True)
        draws = jax.vmap(lambda key: sample_chain(key, cohort, *settings))(jax.random.split(key, self.chains))
        result = curves(merge_chains(draws), design, times, entry)
        return Replicate(result, None, jnp.isfinite(result.cif).all())

    @property
    def _fits_purely(self) -> bool:
        return self.inference == "gibbs"

    # What follows from the draws.

    @property
    def _has_point_curves(self) -> bool:
        return not self.fit_.chains

    @property
    def _compiles_curves(self) -> bool:
        return False  # `race_curves` pads for itself

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        return race_curves(stored_racing(self, stored_rows(self, draws)), design, times)

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        return race_curves(stored_racing(self, stored_rows(self, None)), design, times)

    def _period_curves(
        self,
        design: np.ndarray,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        """Each period draws fresh rates at its entry, as in the likelihood."""
        late = (entry, start) if (start > entry).any() else (entry,) if entry.any() else ()
        return race_curves(stored_racing(self, stored_rows(self, draws)), design, times, *late)

    def _parameters(self) -> list[Parameter]:
        return tables.parameters(self, self.shape)

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        groups = super()._arviz_groups()
        if "training_time" not in self.fit_.arrays:
            if self.fit_.chains:
                notify(
                    "no_log_likelihood",
                    "LOO and WAIC need the training rows, which this model was stored without. Use the model "
                    "as it was fitted, or fit it with keep_rows=True (model.keep_rows=true).",
                )
            return groups
        pointwise = subject_log_likelihood(stored_racing(self), training_cohort(self), self.time_scale_)
        if "training_count" in (arrays := self.fit_.arrays):
            firsts = np.unique(arrays["training_subject"], return_index=True)[1]
            pointwise = np.repeat(pointwise, arrays["training_count"][firsts].astype(int), axis=1)
        return groups | {"log_likelihood": {"outcome": pointwise}}
