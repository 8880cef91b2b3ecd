"""Delegate racing as a scikit-learn estimator."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from racing.draws import racing_arrays, racing_from, training_arrays
from racing.gibbs.from_mode import sample_from_mode
from racing.gibbs.schedule import Samples, sample
from racing.gibbs.state import one_time_a_row
from racing.gibbs.sweep import Sweep
from racing.imputation import imputed_table
from racing.map.fitting import Mode, batches_of, find_mode
from racing.map.warm import Warm
from racing.method import LENGTHS, Gibbs
from racing.mode.causes import Form
from racing.model.likelihood import Racing
from racing.model.pointwise import expected_events, total_log_likelihood
from racing.predictor import RacingPredictor
from racing.priors import priors_of
from racing.settings import RacingSettings
from racing.subrisks import tables
from racing.subrisks.alignment import alignment
from racing.subrisks.hazards import log_hazard_ratios
from riskrace.cohort import OUTCOME_KINDS, Cohort, bucket
from riskrace.data.pairs import read_pair
from riskrace.errors import InputError, check_number
from riskrace.estimator.fitting import Training, fit_table
from riskrace.estimator.model import computing, fitting, require_finite
from riskrace.estimator.survival import LARGE, SurvivalEstimator
from riskrace.notices import notify
from riskrace.numerics import merge_chains
from riskrace.optimise.settings import Settings
from riskrace.posterior import Fit
from riskrace.prediction.coding import Coding
from riskrace.prediction.predictor import Fitted
from riskrace.runtime.devices import on_cpu
from riskrace.sampling.lengths import Lengths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The share of divergent trajectories beyond which a fit does not count as converged.
_MOST_DIVERGENT = 0.01
#: About how many rows with a known time cost as much as one whose event time is hidden.
_QUADRATURE_COST = 30
_USUAL_SUBRISKS = 2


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
    proportional : bool
        Let the covariates scale each sub-risk's weight, as they scale the hazard in Cox's model.
    smooth : bool
        Let each number bend a cause's log hazard along a spline, as far as the data ask for it. With this and
        `proportional` false, covariates act as in the papers. ``priors="paper"`` implies that.
    inference : {"gibbs", "nuts", "map"}
        Where only one of `warmup` and `thin` is given, Gibbs takes 1000 or 8 for the other, and NUTS 400 or
        1.
    acceptance : float
        The acceptance rate at which NUTS aims. A higher one gives shorter steps and fewer divergences.
    priors : {"default", "paper"} or dict
        ``paper`` takes the papers' vague priors, which they use with ``standardise=False``. A dict changes
        some numbers of the default `racing.priors.Priors`.
    warmup, draws, chains, thin : int
        Each chain keeps `draws` draws: 4 keep 250, or on an accelerator 32 keep 32 if the cohort is small.
        By default they run until they converge. Given a `warmup` or a `thin`, or fewer than 800 draws in all,
        they run exactly ``warmup + draws * thin`` sweeps.
    max_seconds : float
        The time after which chains that have not converged stop.
    prune : bool
        Give each cause only as many sub-risks as the evidence asks for. Otherwise it has `max_subrisks`.
    polya_gamma : {"inverse_gaussian", "gamma_sum"}
        The approximate Pólya-Gamma sampler. ``gamma_sum`` is the papers', and slower.
    gradient : {"exact", "score"}
        With ``inference="map"``, differentiate the closed form, or use the score-function estimator.
    proposal : {"conditional", "prior"}
        Where the score-function estimator draws the rates from. ``prior`` is the papers', and biased.
    particles : int, optional
        Its draws for each row: 1, or 10 from the prior.
    optimiser : str or optax.GradientTransformation
        The name of an optimiser in optax, or any transformation. That brings its own learning rate, which is
        cut as `learning_rate` would be.
    warm_start : bool
        With ``inference="map"``, start from the last fit, and keep its sub-risks.
    batch_size, learning_rate, max_steps, restarts : number, optional
        By default these follow from the number of rows.
    select : {"auto", "validation", "bic", "aic", "none"}
        What decides the number of sub-risks. ``auto`` is the evidence, and validation beyond 30,000 rows.
        ``none`` drops only the idle ones.
    laplace : bool, optional
        Give approximate credible bands, from the curvature at the mode. By default, where they are
        affordable.

    Attributes
    ----------
    history_ : DataFrame
        After a fit by optimisation: ``start``, ``step``, ``seconds``, ``loss`` and ``held_out_loss``.

    Notes
    -----
    `riskrace.estimator.SurvivalEstimator` has the other arguments.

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
    joins_periods = outgrows = True
    _lengths = {"gibbs": LENGTHS, "nuts": ((400, 1), (400, 1))}

    shape: str = "per_subrisk"
    plateau: bool = True
    proportional: bool = True
    smooth: bool = True
    acceptance: float = 0.9
    warm_start: bool = False

    predictor_: RacingPredictor = field(init=False)

    @property
    def title(self) -> str:
        """The model's name in words."""
        law = "Lomax" if self.shape == "fixed" else "Weibull"
        return f"{law} racing" if self.max_subrisks == 1 else f"{law} delegate racing"

    @classmethod
    def from_position(cls, position: Racing, X: Any, y: Any, **settings: Any) -> Self:
        """A model that predicts and saves, with parameters that were found elsewhere. It has no bands.

        Parameters
        ----------
        position : racing.functional.Racing
            Such as that of a `racing.functional.map_objective`.
        X, y
            As for `fit`: the numbers that it was fitted to, or a sample. They give the names.
        """
        model, racing = (
            cls(inference="map", standardise=False, resolution=False, **settings),
            jax.device_get(position),
        )

        def given(training: Training) -> Fit:
            rows = training.cohort
            wanted = rows.n_causes, 1 + rows.design.shape[1]
            if (
                not isinstance(racing, Racing)
                or racing.coefficients.shape[::2] != wanted
                or racing.shapes.ndim != 2
            ):
                raise InputError(
                    f"position must be one Racing of {wanted[0]} causes and {wanted[1] - 1} features."
                )
            one = jax.tree.map(lambda leaf: leaf[None], racing)
            return _mode_fit(Mode(one, float(total_log_likelihood(one, rows)[0]), {}, {}), rows, training)

        with fitting(model):
            fit_table(
                model,
                read_pair(X, y, censored=model.censored, causes=model.causes, accept=model.accept),
                infer=given,
            )
        return model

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
        with computing(self, level):
            return imputed_table(self.predictor_, X, y, level, max_draws)

    def subrisk_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The sub-risks that the data establish, on the user's scale.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``subrisk`` (from 1, the busiest first), ``quantity``, ``feature``, ``mean``,
            ``sd``, ``lower`` and ``upper``. The quantities are the ``share`` of the cause's events, the
            ``weight``, the ``shape``, the ``intercept``, and for each feature a ``coefficient`` on the log
            odds and a ``log_ratio`` on the log weight. The weight is that of a subject with the mean
            features.
        """
        with computing(self, level):
            return tables.summary(self.predictor_, level)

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
        with computing(self, level):
            return tables.probabilities(self.predictor_, X, y, time, level, max_draws)

    def subrisk_representatives(self, X: Any, y: Any, *, max_draws: int | None = None) -> pd.DataFrame:
        """The mean covariates of the subjects with an event, weighted by the chance of each sub-risk.

        Returns
        -------
        DataFrame
            A row for each cause and sub-risk, and a column for each feature. A category has its share, and a
            covariate that is modelled on the log scale its geometric mean.
        """
        with computing(self):
            (frame, outcomes), subrisks = self.predictor_.read(X, y), tables.model_subrisks(self.predictor_)
            _, rows, chances = tables.events_won(
                self.predictor_, subrisks, self.terms_.design(frame), outcomes, max_draws
            )
        return tables.representatives(self.predictor_, subrisks, rows, chances)

    def plot_subrisks(self, X: Any, y: Any) -> "Figure":
        """The report's Isomap picture of the subjects with an event and the sub-risks' representatives."""
        from racing.subrisks.plots import Subjects  # matplotlib is slow to import
        from riskrace.report.wording import Words

        with computing(self):
            frame, outcomes = self.predictor_.read(X, y)
            if not self.terms_.features:
                raise InputError(
                    "The model has no covariates, so there is nothing to set its subjects apart."
                )
            return Subjects(self, self.terms_.design(frame), outcomes, Words()).figure()

    # Settings.

    def check_settings(self) -> None:
        super().check_settings()
        check_number("inference.acceptance", self.acceptance, below=1)
        self.form()
        if priors_of(self.priors).separate_precisions and self.inference == "nuts":
            raise InputError(
                "The papers' priors are too vague for NUTS. Use model.priors=default, or inference=gibbs."
            )

    def check_outcomes(self, kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> None:
        super().check_outcomes(kinds, weightings)
        if "weight" in weightings and self.inference != "map":
            raise InputError(
                f"{self.title} cannot honour sampling weights with inference={self.inference}. "
                "Use inference=map, or data.count if a row stands for so many identical subjects."
            )

    def optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        hidden = np.asarray(jax.device_get(sample).hidden).mean()
        return Settings.of(self, n_rows, 1 + _QUADRATURE_COST * hidden)

    # Fitting.

    def form(self) -> Form:
        parts = self.shape, self.plateau, self.proportional, self.smooth, self.prune
        return Form(self.max_subrisks, *parts).under(priors_of(self.priors))

    @property
    def pools(self) -> int:  # type: ignore[override]
        return 16 * (self.inference == "gibbs" and not priors_of(self.priors).separate_precisions)

    @property
    def special_terms(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset(
            {"group"} if self.inference != "nuts" and not priors_of(self.priors).separate_precisions else ()
        )

    def _sweep(self) -> Sweep:
        return Sweep(self.shape, self.polya_gamma, self.plateau)

    def infer(self, training: Training) -> Fit:
        cohort, priors, schedule = training.cohort, priors_of(self.priors), self.schedule
        if self.inference == "map":
            with training.batches or batches_of(self, cohort) as batches:
                mode = find_mode(
                    self,
                    batches,
                    priors,
                    self.shape,
                    checkpoints=training.checkpoints,
                    form=self.form(),
                    factors=training.coding.terms.factors,
                    warm=Warm.of(self, training),
                )
                return _mode_fit(mode, batches.sample, training)
        passed: list[Fit] = []
        drawn_times = cohort.hides_times and self.inference == "gibbs"

        def integrated(fit: Fit) -> Fit:
            """With the log-likelihood of the data as they are, which is costly where times are hidden."""
            draws, rows = racing_from(fit.arrays), cohort.padded(bucket(cohort.n_rows))
            totals = total_log_likelihood(draws, rows) - training.n_exact * np.log(training.coding.time_scale)
            require_finite(self, totals)
            return replace(fit, arrays=fit.arrays | {"log_likelihood": totals})

        def converged(samples: Samples) -> bool:
            # Longer chains do not mend divergences, so those are left to the last verdict.
            fit = replace(self._sampled_fit(samples, training), info={"starts": samples.info.get("starts")})
            if training.converged(fit) and (not drawn_times or training.converged(fit := integrated(fit))):
                passed.append(fit)
            return bool(passed)

        given, watch = (training.key, one_time_a_row(cohort), priors), (converged, training.checkpoints)
        if self.inference == "gibbs" and not priors.separate_precisions:
            others = [one_time_a_row(one) for one in training.others]
            lengths = schedule(None if others else cohort.n_rows).lengths
            samples = sample_from_mode(*given, self._sweep(), self.form(), lengths, *watch, others)
        elif self.inference == "gibbs":
            samples = sample(*given, self._sweep(), schedule(), *watch)
        else:
            from racing.nuts import sample_nuts  # blackjax is slow to import

            samples = sample_nuts(*given, self.form(), self.acceptance, schedule().lengths, *watch)
        if passed:
            return replace(passed[0], info=samples.info)
        fit = self._sampled_fit(samples, training)
        return integrated(fit) if drawn_times else fit

    def predictor(self, coding: Coding, fit: Fit) -> RacingPredictor:
        return RacingPredictor(**vars(coding), fit=fit, shape=self.shape)

    def judge(self, fitted: Fitted, traces: Callable[[], dict[str, np.ndarray]]) -> dict[str, Any]:
        verdict, fit = super().judge(fitted, traces), fitted.fit
        if divergences := fit.info.get("divergences", 0):
            remedy = f"Try inference.acceptance={1 - (1 - self.acceptance) / 5:.6g}, or inference=gibbs."
            message = (
                f"{divergences:,} of {fit.draws:,} trajectories diverged, so NUTS may have missed part of"
            )
            notify("divergences", f"{message} the posterior. {remedy}", divergences, level="warning")
            if divergences > _MOST_DIVERGENT * fit.draws:
                verdict.update(converged=False, remedy=verdict["remedy"] or remedy)
        return verdict

    def alternative(self, overall: bool, n_rows: int) -> str:
        """Other models send their users here, so this sends none back."""
        form = self.form()
        if overall and not self.plateau:
            return "model.plateau=true if the curve goes flat"
        if not (form.proportional and form.smooth and self.max_subrisks > 1 and self.shape == "per_subrisk"):
            return "model=wdr with its defaults"
        if n_rows >= LARGE and not overall:
            return "model=deep_wdr"
        if self.prune and self.inference != "map":
            return "inference.prune=false, which keeps every sub-risk"
        return "a larger model.max_subrisks"

    def pure_fit(self) -> Gibbs | None:
        """On a CPU, ordinary fits of the cohorts that need many sub-risks cost less than room in all."""
        if self.inference != "gibbs":
            return None
        lengths = tuple(getattr(self, name) for name in Lengths._fields)
        room = min(_USUAL_SUBRISKS, self.max_subrisks) if self.prune and on_cpu() else None
        return Gibbs(priors_of(self.priors), self.form(), self.polya_gamma, lengths, room)

    def _sampled_fit(self, samples: Samples, training: Training) -> Fit:
        racing, events, totals = merge_chains((samples.racing, samples.events, samples.log_likelihood))
        cohort = training.cohort
        require_finite(self, totals)
        arrays = _posterior_arrays(racing, events, totals, cohort, training) | training_arrays(cohort)
        if samples.imputation is not None:
            arrays["imputation"] = samples.imputation.ravel()
        if samples.levels is not None:
            arrays["level_effects"], arrays["level_spreads"] = map(np.asarray, merge_chains(samples.levels))
        return Fit(arrays, draws=len(events), chains=len(samples.events), info=samples.info)


def _mode_fit(mode: Mode, sample: Cohort, training: Training) -> Fit:
    totals = np.r_[
        mode.log_likelihood, np.full(len(mode.racing.shapes) - 1, np.nan)
    ]  # known at the mode only
    events = expected_events(jax.tree.map(lambda leaf: leaf[:1], mode.racing), sample)
    if "parameters" in mode.info:
        deviance, rows = (
            2 * (training.n_exact * np.log(training.coding.time_scale) - totals[0]),
            (training.batches or sample).n_rows,
        )
        mode.info.update(
            {
                name: float(deviance + price * mode.info["parameters"])
                for name, price in (("aic", 2), ("bic", np.log(rows)))
            }
        )
    return mode.fit(
        _posterior_arrays(mode.racing, np.repeat(events, len(totals), axis=0), totals, sample, training)
    )


def _posterior_arrays(
    racing: Racing, events: np.ndarray, totals: np.ndarray, cohort: Cohort, training: Training
) -> dict[str, np.ndarray]:
    """The arrays of a `Fit`, from draws, each sub-risk's wins and the log-likelihoods."""
    racing = jax.tree.map(np.asarray, racing)
    places = (*np.indices(events.shape)[:2], alignment(racing, events))
    return racing_arrays(jax.tree.map(lambda leaf: leaf[places], racing)) | {
        "events": events[places],
        "log_likelihood": totals.astype(np.float64) - training.n_exact * np.log(training.coding.time_scale),
        "log_hazard_ratios": log_hazard_ratios(racing, cohort, training.coding.terms.features),
    }
