"""Mixture hazards as a scikit-learn estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hcrm.blocked import schedule as blocked
from hcrm.blocked.state import CELLS
from hcrm.gibbs import schedule as marginal
from hcrm.gibbs.schedule import MOST_CAPACITY, Plan, Samples
from hcrm.model.curves import expected_curves, measure_curves
from hcrm.model.density import MOST_DISCOUNT
from hcrm.model.kernels import KERNELS
from hcrm.model.priors import Priors
from hcrm.predictor import HazardPredictor
from hcrm.priors import priors_of
from riskrace.cohort import CENSORED, OUTCOME_KINDS, Cohort
from riskrace.curves import Curves
from riskrace.data.limits import Limit
from riskrace.errors import InputError, check_choice, check_flag, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import Training
from riskrace.estimator.model import require_finite
from riskrace.notices import notify
from riskrace.posterior import Fit, Replicate
from riskrace.prediction.coding import Coding
from riskrace.sampling.stopping import MAX_SECONDS, Lengths, check_lengths

EVENTS = Limit(100_000, "events for the marginal sampler", "Use model.sampler=blocked.")
COEFFICIENTS = Limit(
    20_000_000,
    "for model=hcrm on the number of causes times the squared number of covariates",
    "Choose columns with data.covariates, or set model.coefficients=shared.",
)
#: Up to this many events, the marginal sampler converges sooner.
_MARGINAL_EVENTS = 500
_MOST_CELLS = 2048
_HIDDEN = {"interval", "unknown_time"}
#: The warm-up and the thinning. By default blocked chains are shorter, most of all those that can go on.
_LENGTHS, _FIRST_BLOCKED, _STUDY_BLOCKED = (500, 4), (200, 1), (250, 2)
#: With more events than this, float32 rounds a marginal log acceptance ratio by more than about 0.02.
_FLOAT32_EVENTS = 20_000


@dataclass(kw_only=True, repr=False, eq=False)
class MixtureHazards(SurvivalEstimator):
    """Cause-specific hazards that are kernel mixtures over random measures, with proportional effects.

    Each cause's baseline hazard is a sum of kernels, started at latent locations in time. The causes draw
    their locations from one shared measure, and so learn from each other when hazards change.

    Parameters
    ----------
    kernel : {"ornstein_uhlenbeck", "dykstra_laud", "rectangular"}
        ``dykstra_laud`` allows only rising hazards. The other two also allow falling ones.
    measure : {"generalised_gamma", "gamma", "stable", "inverse_gaussian"}
        The family of random measures, or one of its special cases.
    hierarchical : bool
        Whether the causes share their locations. If not, their measures are independent.
    coefficients : {"per_cause", "shared"}
        ``shared``, as in the paper, gives a covariate the same hazard ratio for every cause.
    priors : {"default", "paper"} or dict
        ``paper`` takes the paper's vague priors, which it uses with ``standardise=False``. A dict changes
        some numbers of the default `hcrm.priors.Priors`.
    sampler : {"auto", "blocked", "marginal"}
        ``marginal`` is the paper's, and visits the events in turn. ``blocked`` keeps the measures on a grid
        and treats all events at once. ``auto`` takes whichever converges sooner.
    cells : int
        The even number of cells into which the blocked sampler cuts follow-up.
    estimate : {"auto", "closed_form", "draws"}
        Average the paper's closed forms, or the drawn measures. Both estimate the posterior mean. The closed
        forms have less Monte Carlo error and cost far more per row, so ``auto`` takes them only without
        covariates. They need the marginal sampler. Bands always come from the drawn measures.
    capacity : int, optional
        The marginal sampler's room for latent locations at the start. A fit makes more when it runs out.
    strict : bool
        Refuse a fit whose incidence misses that of the whole cohort, as where times span many orders of
        magnitude.
    warmup, draws, chains, thin : int, optional
        Each chain runs ``warmup + draws * thin`` sweeps and keeps `draws` of them. Without `warmup` and
        `thin`, the chains go on until they converge.
    max_seconds : float
        The most time to spend on going on.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = MixtureHazards().fit(X, y)
    >>> model.predict_cumulative_incidence(X.head(), times=[1, 5]).shape
    (5, 3, 2)
    """

    outcome_kinds = frozenset(OUTCOME_KINDS)
    outgrows = True
    inferences = ("gibbs",)

    kernel: str = "ornstein_uhlenbeck"
    measure: str = "generalised_gamma"
    hierarchical: bool = True
    coefficients: str = "per_cause"
    priors: str | Mapping[str, float] = "default"
    sampler: str = "auto"
    cells: int = CELLS
    estimate: str = "auto"
    capacity: int | None = None
    strict: bool = True
    inference: str = "gibbs"
    warmup: int | None = None
    draws: int = 250
    chains: int = 4
    thin: int | None = None
    max_seconds: float = MAX_SECONDS
    precision: str = "float32"

    predictor_: HazardPredictor = field(init=False)

    @property
    def title(self) -> str:
        """The model's name in words."""
        return f"{'Hierarchical' if self.hierarchical else 'Independent'} mixture hazards"

    def check_settings(self) -> None:
        check_choice("model.kernel", self.kernel, KERNELS)
        for name in ("hierarchical", "strict"):
            check_flag(f"model.{name}", getattr(self, name))
        check_choice("model.coefficients", self.coefficients, ("per_cause", "shared"))
        check_choice("model.estimate", self.estimate, ("auto", "closed_form", "draws"))
        if self.capacity is not None:
            check_integer("model.capacity", self.capacity, 2, MOST_CAPACITY)
        check_lengths(vars(self))
        check_choice("model.sampler", self.sampler, ("auto", "blocked", "marginal"))
        check_integer("model.cells", self.cells, 2, _MOST_CELLS)
        if self.cells % 2:
            raise InputError(f"model.cells must be even, not {self.cells}.")
        if (reason := self._needs_marginal()) and self.sampler == "blocked":
            raise InputError(f"{reason} needs model.sampler=marginal.")

    def settings_in_force(self) -> dict[str, Any]:
        return super().settings_in_force() | Lengths.of(vars(self), _LENGTHS, _LENGTHS).settings()

    def _needs_marginal(self) -> str | None:
        """The setting that rules the blocked sampler out, if any."""
        priors = self._priors()
        if self.sampler == "marginal":
            return "model.sampler=marginal"
        if max(priors.discount, priors.root_discount * self.hierarchical) > MOST_DISCOUNT:
            return f"A discount above {MOST_DISCOUNT}"
        return "model.estimate=closed_form" if self.estimate == "closed_form" else None

    def check_outcomes(self, kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> None:
        if (reason := self._needs_marginal()) and kinds & _HIDDEN:
            raise InputError(f"{reason} rules out interval-censored events and unknown times. Leave it out.")
        super().check_outcomes(kinds, weightings)

    def _is_blocked(self, cohort: Cohort, events: int | None = None) -> bool:
        """Which sampler runs. A study cannot count its `events`, and goes by the rows."""
        small = (cohort.n_rows if events is None else events) <= _MARGINAL_EVENTS
        return not self._needs_marginal() and (self.sampler == "blocked" or cohort.hides_times or not small)

    def _priors(self) -> Priors:
        return priors_of(self.priors, self.measure, self.hierarchical)

    def _plan(self, cohort: Cohort, first: tuple[int, int] = _LENGTHS) -> Plan:
        shared = self.coefficients == "shared"
        COEFFICIENTS.check((1 if shared else cohort.n_causes) * cohort.design.shape[1] ** 2, "The cohort")
        capacity = self.capacity or (64 if self.hierarchical else 128)
        least = 0 if self.hierarchical else cohort.n_causes + 1  # each cause starts with a location
        lengths = Lengths.of(vars(self), _LENGTHS, first)
        return Plan(self.kernel, shared, max(capacity, least), self.cells, lengths)

    def _closed_form(self, features: int) -> bool:
        return self.estimate == "closed_form" or (self.estimate == "auto" and not features)

    def infer(self, training: Training) -> Fit:
        cohort = training.cohort
        events = int((np.asarray(cohort.cause) != CENSORED).sum())

        def fit_of(samples: Samples) -> Fit:
            arrays = {name: values for name, values in samples.draws._asdict().items() if values is not None}
            require_finite(self, *arrays.values())
            return Fit(
                arrays | {"edges": samples.edges}, self.chains * self.draws, self.chains, info=samples.info
            )

        if self._is_blocked(cohort, events):
            sample, plan = blocked.sample, self._plan(cohort, _FIRST_BLOCKED)
        else:
            self._check_marginal(events)
            sample, plan = marginal.sample, self._plan(cohort)

        def converged(samples: Samples) -> bool:
            return training.converged(fit_of(samples))

        return fit_of(sample(training.key, cohort, self._priors(), plan, converged, training.checkpoints))

    def _check_marginal(self, events: int) -> None:
        EVENTS.check(events, "The cohort")
        if events > _FLOAT32_EVENTS and self.precision == "float32":
            notify(
                "precision",
                f"With {events:,} events, float32 rounding can disturb the sampler. Use precision=float64.",
                level="warning",
            )

    def _replicate(self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array) -> Replicate:
        priors = self._priors()
        if self._is_blocked(cohort):
            draws, edges = blocked.sample_pure(key, cohort, priors, self._plan(cohort, _STUDY_BLOCKED))
            return Replicate(measure_curves(draws, edges, design, times, kernel=self.kernel), None, True)
        draws, edges, ok = marginal.sample_pure(key, cohort, priors, self._plan(cohort))
        point = None
        if self._closed_form(design.shape[1]):
            means = jax.lax.map(
                lambda row: expected_curves(draws, edges, priors, row, times, kernel=self.kernel), design
            )
            point = Curves(*(part[None] for part in means))
        return Replicate(measure_curves(draws, edges, design, times, kernel=self.kernel), point, ok)

    def predictor(self, coding: Coding, fit: Fit) -> HazardPredictor:
        closed, shared = self._closed_form(len(coding.terms.features)), self.coefficients == "shared"
        return HazardPredictor(
            **vars(coding),
            fit=fit,
            kernel=self.kernel,
            priors=self._priors(),
            closed_form=closed,
            shared=shared,
        )

    def pure_fit(self) -> Callable[..., Replicate]:
        return self._replicate
