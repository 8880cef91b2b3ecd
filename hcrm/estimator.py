"""Mixture hazards as a scikit-learn estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hcrm.blocked import schedule as blocked
from hcrm.blocked.state import CELLS
from hcrm.gibbs import schedule as marginal
from hcrm.gibbs.schedule import MOST_CAPACITY, Plan, Samples
from hcrm.model.curves import Draw, expected_curves, measure_curves
from hcrm.model.density import MOST_DISCOUNT
from hcrm.model.kernels import KERNELS
from hcrm.model.priors import Priors
from hcrm.priors import priors_of
from riskrace.cohort import CENSORED, OUTCOME_KINDS, Cohort
from riskrace.curves import Curves
from riskrace.data.limits import Limit
from riskrace.errors import InputError, check_choice, check_flag, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.effects import Coefficients
from riskrace.estimator.model import require_finite, would_converge
from riskrace.notices import notify
from riskrace.posterior import Fit, Parameter, Replicate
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
#: The power of the time unit in each kernel parameter's own unit.
_TIME_POWERS = {"decay": -1, "height": -1, "bandwidth": 1}

_measure_curves = jax.jit(measure_curves, static_argnames="kernel")
_expected_curves = jax.jit(expected_curves, static_argnames="kernel")


class _OutcomeKinds:
    """All of them, unless an instance's settings hold it to the marginal sampler."""

    def __get__(self, model: Any, owner: type) -> frozenset[str]:
        return frozenset(OUTCOME_KINDS) - (
            _HIDDEN if model is not None and model._needs_marginal() else set()
        )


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

    outcome_kinds = _OutcomeKinds()  # type: ignore[assignment]
    _outgrows = True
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
    inference: str = "gibbs"
    warmup: int | None = None
    draws: int = 250
    chains: int = 4
    thin: int | None = None
    max_seconds: float = MAX_SECONDS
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
        check_lengths(self)
        check_choice("model.sampler", self.sampler, ("auto", "blocked", "marginal"))
        check_integer("model.cells", self.cells, 2, _MOST_CELLS)
        if self.cells % 2:
            raise InputError(f"model.cells must be even, not {self.cells}.")
        if (reason := self._needs_marginal()) and self.sampler == "blocked":
            raise InputError(f"{reason} needs model.sampler=marginal.")

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | Lengths.of(vars(self), _LENGTHS, _LENGTHS).settings()

    def _needs_marginal(self) -> str | None:
        """The setting that rules the blocked sampler out, if any."""
        priors = self._priors()
        if self.sampler == "marginal":
            return "model.sampler=marginal"
        if max(priors.discount, priors.root_discount * self.hierarchical) > MOST_DISCOUNT:
            return f"A discount above {MOST_DISCOUNT}"
        return "model.estimate=closed_form" if self.estimate == "closed_form" else None

    def _check_kinds(self, kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> None:
        if (reason := self._needs_marginal()) and kinds & _HIDDEN:
            raise InputError(f"{reason} rules out interval-censored events and unknown times. Leave it out.")
        super()._check_kinds(kinds, weightings)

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

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        events = int((np.asarray(cohort.cause) != CENSORED).sum())

        def fit_of(samples: Samples) -> Fit:
            arrays = {name: values for name, values in samples.draws._asdict().items() if values is not None}
            require_finite(self, *arrays.values())
            return Fit(
                arrays | {"edges": samples.edges}, self.chains * self.draws, self.chains, info=samples.info
            )

        def converged(samples: Samples) -> bool:
            return would_converge(self, partial(self._finish, fit_of(samples), np.asarray(cohort.design)))

        if self._is_blocked(cohort, events):
            return fit_of(
                blocked.sample(key, cohort, self._priors(), self._plan(cohort, _FIRST_BLOCKED), converged)
            )
        self._check_marginal(events)
        return fit_of(marginal.sample(key, cohort, self._priors(), self._plan(cohort), converged))

    def _check_marginal(self, events: int) -> None:
        EVENTS.check(events, "The cohort")
        if events > _FLOAT32_EVENTS and self.precision == "float32":
            notify(
                "precision",
                f"With {events:,} events, float32 rounding can disturb the sampler. Use precision=float64.",
                level="warning",
            )

    def _fit_and_draw(self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array) -> Replicate:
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

    def _draws(self, chosen: np.ndarray | slice = slice(None)) -> Draw:
        arrays = self.fit_.arrays
        return Draw._make(arrays[name][chosen] if name in arrays else None for name in Draw._fields)

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        return _measure_curves(
            self._draws(draws), self.fit_.arrays["edges"], design, times, kernel=self.kernel
        )

    @property
    def _has_point_curves(self) -> bool:
        return "rates" in self.fit_.arrays and self._closed_form(self.fit_.arrays["coefficients"].shape[2])

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        draws, edges = jax.device_put((self._draws(), self.fit_.arrays["edges"]))
        rows, which = np.unique(design, axis=0, return_inverse=True)
        means = [
            _expected_curves(draws, edges, self._priors(), row, times, kernel=self.kernel) for row in rows
        ]
        return Curves(*(np.stack(parts)[which.ravel()][None] for parts in zip(*means, strict=True)))

    @property
    def _holds_rows(self) -> bool:
        """A rate sums the relative risks of those at risk, so its changes over time tell them one by one."""
        return "rates" in self.fit_.arrays and bool(self.encoder_.features)

    def _drop_rows(self, times: Any) -> None:
        arrays = {name: array for name, array in self.fit_.arrays.items() if not name.endswith("rates")}
        self.fit_ = replace(self.fit_, arrays=arrays)

    def _coefficients(self) -> Coefficients:
        draws = self.fit_.arrays["coefficients"].astype(float)
        draws = np.broadcast_to(draws, (len(draws), len(self.causes_), draws.shape[2]))
        return Coefficients(draws.mean(axis=0), draws)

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
