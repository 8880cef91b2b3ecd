"""Mixture hazards as a scikit-learn estimator."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hcrm.gibbs.schedule import MOST_CAPACITY, Plan, sample, sample_pure
from hcrm.model.curves import Draw, expected_curves, measure_curves
from hcrm.model.kernels import KERNELS
from hcrm.model.priors import Priors
from hcrm.priors import priors_of
from riskrace.cohort import CENSORED, Cohort
from riskrace.curves import Curves
from riskrace.data.limits import Limit
from riskrace.errors import check_choice, check_flag, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import require_finite
from riskrace.notices import notify
from riskrace.posterior import Fit, Parameter, Replicate

EVENTS = Limit(100_000, "events for model=hcrm", "Fit a sample of the rows, or use model=wdr inference=map.")
COEFFICIENTS = Limit(
    20_000_000,
    "for model=hcrm on the number of causes times the squared number of covariates",
    "Choose columns with data.covariates, or set model.coefficients=shared.",
)
#: With more events than this, float32 rounds a log acceptance ratio by more than about 0.02.
_FLOAT32_EVENTS = 20_000
#: The power of the time unit in each kernel parameter's own unit.
_TIME_POWERS = {"decay": -1, "height": -1, "bandwidth": 1}

_measure_curves = jax.jit(measure_curves, static_argnames="kernel")
_expected_curves = jax.jit(expected_curves, static_argnames="kernel")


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
    estimate : {"auto", "closed_form", "draws"}
        Average the paper's closed forms, or the drawn measures. Both estimate the posterior mean. The closed
        forms have less Monte Carlo error and cost far more per row, so ``auto`` takes them only without
        covariates. Bands always come from the drawn measures.
    capacity : int, optional
        The room for latent locations at the start. A fit makes more when it runs out.
    warmup, draws, chains, thin : int
        Each chain runs ``warmup + draws * thin`` sweeps and keeps `draws` of them.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = MixtureHazards().fit(X, y)
    >>> model.predict_cumulative_incidence(X.head(), times=[1, 5]).shape
    (5, 3, 2)
    """

    outcome_kinds = frozenset({"delayed_entry", "time_varying", "unknown_cause"})
    inferences = ("gibbs",)

    kernel: str = "ornstein_uhlenbeck"
    measure: str = "generalised_gamma"
    hierarchical: bool = True
    coefficients: str = "per_cause"
    priors: str | Mapping[str, float] = "default"
    estimate: str = "auto"
    capacity: int | None = None
    inference: str = "gibbs"
    warmup: int = 500
    draws: int = 250
    chains: int = 4
    thin: int = 4
    precision: str = "float32"

    @property
    def title(self) -> str:
        """The model's name in words."""
        return f"{'Hierarchical' if self.hierarchical else 'Independent'} mixture hazards"

    def _check_settings(self) -> None:
        check_choice("model.kernel", self.kernel, KERNELS)
        check_flag("model.hierarchical", self.hierarchical)
        check_choice("model.coefficients", self.coefficients, ("per_cause", "shared"))
        check_choice("model.estimate", self.estimate, ("auto", "closed_form", "draws"))
        if self.capacity is not None:
            check_integer("model.capacity", self.capacity, 2, MOST_CAPACITY)
        check_integer("inference.warmup", self.warmup, 0)
        for name in ("draws", "chains", "thin"):
            check_integer(f"inference.{name}", getattr(self, name), 1)
        self._priors()

    def _priors(self) -> Priors:
        return priors_of(self.priors, self.measure, self.hierarchical)

    def _plan(self, cohort: Cohort) -> Plan:
        shared = self.coefficients == "shared"
        COEFFICIENTS.check((1 if shared else cohort.n_causes) * cohort.design.shape[1] ** 2, "The cohort")
        capacity = self.capacity or (64 if self.hierarchical else 128)
        least = 0 if self.hierarchical else cohort.n_causes + 1  # each cause starts with a location
        return Plan(
            self.kernel, shared, max(capacity, least), self.warmup, self.draws, self.thin, self.chains
        )

    def _closed_form(self, features: int) -> bool:
        return self.estimate == "closed_form" or (self.estimate == "auto" and not features)

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        events = int((np.asarray(cohort.cause) != CENSORED).sum())
        EVENTS.check(events, "The cohort")
        if events > _FLOAT32_EVENTS and self.precision == "float32":
            notify(
                "precision",
                f"With {events:,} events, float32 rounding can disturb the sampler. Use precision=float64.",
                level="warning",
            )
        plan = self._plan(cohort)
        draws, edges, capacity = sample(key, cohort, self._priors(), plan)
        require_finite(self, *draws)
        info = {"sweeps": plan.warmup + plan.draws * plan.thin, "capacity": capacity}
        arrays = {**draws._asdict(), "edges": edges}
        return Fit(arrays, draws=plan.chains * plan.draws, chains=plan.chains, info=info)

    def _fit_and_draw(self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array) -> Replicate:
        priors = self._priors()
        draws, edges, ok = sample_pure(key, cohort, priors, self._plan(cohort))
        point = None
        if self._closed_form(design.shape[1]):
            means = jax.lax.map(
                lambda row: expected_curves(draws, edges, priors, row, times, kernel=self.kernel), design
            )
            point = Curves(*(part[None] for part in means))
        return Replicate(measure_curves(draws, edges, design, times, kernel=self.kernel), point, ok)

    def _draws(self, chosen: np.ndarray | slice = slice(None)) -> Draw:
        return Draw._make(self.fit_.arrays[name][chosen] for name in Draw._fields)

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        return _measure_curves(
            self._draws(draws), self.fit_.arrays["edges"], design, times, kernel=self.kernel
        )

    @property
    def _has_point_curves(self) -> bool:
        return self._closed_form(self.fit_.arrays["coefficients"].shape[2])

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        draws, edges = jax.device_put((self._draws(), self.fit_.arrays["edges"]))
        rows, which = np.unique(design, axis=0, return_inverse=True)
        means = [
            _expected_curves(draws, edges, self._priors(), row, times, kernel=self.kernel) for row in rows
        ]
        return Curves(*(np.stack(parts)[which.ravel()][None] for parts in zip(*means, strict=True)))

    def _log_hazard_ratios(self) -> np.ndarray:
        """The coefficients on the user's scale, with axes (draws, 1 or causes, features)."""
        scales = np.array([feature.scale for feature in self.encoder_.features])
        return self.fit_.arrays["coefficients"] / scales

    def _locations(self) -> np.ndarray:
        return self.fit_.arrays["events"].any(axis=1).sum(axis=1)

    def _parameters(self) -> list[Parameter]:
        arrays = self.fit_.arrays
        prefixes = [""] if self.coefficients == "shared" else [f"{cause}, " for cause in self.causes_]
        parameters = [
            Parameter(f"log_hazard_ratio[{prefix}{feature.name}]", draws)
            for prefix, ratios in zip(prefixes, self._log_hazard_ratios().transpose(1, 2, 0), strict=True)
            for feature, draws in zip(self.encoder_.features, ratios, strict=True)
        ]
        latent = {
            "locations": self._locations().astype(float),
            "concentration": arrays["concentration"] / self.time_scale_,
            **{
                f"kernel_{name}": draws * self.time_scale_ ** _TIME_POWERS[name]
                for name, draws in zip(KERNELS[self.kernel], arrays["kernel"].T, strict=True)
            },
        }
        return [*parameters, *(Parameter(name, draws, monitored=False) for name, draws in latent.items())]
