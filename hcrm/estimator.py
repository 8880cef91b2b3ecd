"""Mixture hazards as a scikit-learn estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hcrm.blocked import schedule as blocked
from hcrm.blocked.state import CELLS
from hcrm.gibbs import schedule as marginal
from hcrm.gibbs.schedule import Samples
from hcrm.method import Mixture
from hcrm.model.priors import Priors
from hcrm.plan import LENGTHS, Choices
from hcrm.predictor import HazardPredictor
from hcrm.priors import priors_of
from riskrace.cohort import CENSORED, OUTCOME_KINDS
from riskrace.data.limits import Limit
from riskrace.errors import check_flag
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import Training
from riskrace.estimator.model import require_finite
from riskrace.notices import notify
from riskrace.posterior import Fit
from riskrace.prediction.coding import Coding
from riskrace.sampling.lengths import MAX_SECONDS, Lengths

EVENTS = Limit(100_000, "events for the marginal sampler", "Use model.sampler=blocked.")
COEFFICIENTS = Limit(
    20_000_000,
    "for model=hcrm on the number of causes times the squared number of covariates",
    "Choose columns with data.covariates, or set model.coefficients=shared.",
)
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
        for name in ("hierarchical", "strict"):
            check_flag(f"model.{name}", getattr(self, name))
        self._choices()

    def settings_in_force(self) -> dict[str, Any]:
        return super().settings_in_force() | Lengths.of(vars(self), LENGTHS, LENGTHS).settings()

    def check_outcomes(self, kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> None:
        self._choices().check_outcomes(kinds)
        super().check_outcomes(kinds, weightings)

    def _priors(self) -> Priors:
        return priors_of(self.priors, self.measure, self.hierarchical)

    def _choices(self) -> Choices:
        return Choices.of(vars(self), self._priors())

    def infer(self, training: Training) -> Fit:
        cohort = training.cohort
        events = int((np.asarray(cohort.cause) != CENSORED).sum())

        def fit_of(samples: Samples) -> Fit:
            arrays = {name: values for name, values in samples.draws._asdict().items() if values is not None}
            require_finite(self, *arrays.values())
            return Fit(
                arrays | {"edges": samples.edges},
                plan.lengths.chains * plan.lengths.draws,
                plan.lengths.chains,
                info=samples.info,
            )

        plan = self._choices().plan(cohort, events)
        COEFFICIENTS.check(
            (1 if plan.shared else cohort.n_causes) * cohort.design.shape[1] ** 2, "The cohort"
        )
        sample = blocked.sample if plan.blocked else marginal.sample
        if not plan.blocked:
            self._check_marginal(events)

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

    def predictor(self, coding: Coding, fit: Fit) -> HazardPredictor:
        closed, shared = (
            self._choices().closed_form(len(coding.terms.features)),
            self.coefficients == "shared",
        )
        return HazardPredictor(
            **vars(coding),
            fit=fit,
            kernel=self.kernel,
            priors=self._priors(),
            closed_form=closed,
            shared=shared,
        )

    def pure_fit(self) -> Mixture:
        return Mixture(self._priors(), self._choices())
