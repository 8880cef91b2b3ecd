"""The estimator of Aalen and Johansen (1978): cumulative incidence with no model and no covariates."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from riskrace.cohort import OUTCOME_KINDS
from riskrace.curves import Curves, check_times
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import Training
from riskrace.intervals import Intervals
from riskrace.metrics.inputs import as_outcomes
from riskrace.metrics.jackknife import standard_errors
from riskrace.metrics.life_table import LifeTable, accumulate
from riskrace.posterior import Fit, Parameter
from riskrace.prediction.coding import Coding
from riskrace.prediction.predictor import Predictor

#: Draws are stored at no more than this many event times, closest together at the two ends of follow-up.
_MOST_KNOTS = 256


def aalen_johansen(
    y: Any, times: Any, *, censored: Any = 0, causes: Any = None
) -> Float[np.ndarray, "1+causes times"]:
    """Event-free survival, then the cumulative incidence of each cause, at horizons in any order.

    Ties, delayed entry and several rows of one subject are handled exactly. Intervals, unknown causes and
    unknown times are approximated, with a notice. The curves are right-continuous, and stay level after the
    last event. The arguments are those of `riskrace.metrics.brier_score`.
    """
    table = LifeTable.of(as_outcomes(y, censored, causes))
    return np.vstack([table.survival, table.incidence])[:, table.steps_by(check_times(times))]


def aalen_johansen_se(
    y: Any, times: Any, *, censored: Any = 0, causes: Any = None
) -> Float[np.ndarray, "1+causes times"]:
    """The standard errors of `aalen_johansen`, by the infinitesimal jackknife over subjects."""
    return standard_errors(LifeTable.of(as_outcomes(y, censored, causes)), check_times(times))


@dataclass(kw_only=True, repr=False, eq=False)
class AalenJohansen(SurvivalEstimator):
    """`aalen_johansen` as an estimator, which gives every row the same curves.

    Bands come from the Bayesian bootstrap of the subjects, or of the clusters.
    Hazards are events over time at risk, in a few periods with
    equally many events. `summary` gives the risks at ``default_times_``, with `aalen_johansen_se`.

    Parameters
    ----------
    draws : int
        The number of bootstrap draws behind the bands; 0 for no bands.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> _, y = load_dataset("melanoma")
    >>> AalenJohansen().fit(None, y).predict(None, [5]).round(3).ravel().tolist()
    [0.732, 0.224, 0.044]
    """

    title = "Aalen-Johansen"
    outcome_kinds = frozenset(OUTCOME_KINDS)
    stepped = nonparametric = True
    weightings = frozenset({"count", "weight", "cluster"})

    draws: int = 1000

    def check_settings(self) -> None:
        check_integer("model.draws", self.draws, 0, 100_000)

    def infer(self, training: Training) -> Fit:
        cohort, key, coding = training.cohort, training.key, training.coding
        entry, time, upper = (
            np.asarray(part, np.float64) for part in (cohort.entry, cohort.time, cohort.upper)
        )
        cause, subject, used = np.asarray(cohort.cause), np.asarray(cohort.subject), np.ones(len(time), bool)
        count = None if cohort.count is None else np.asarray(cohort.count).astype(np.int64)
        weight = np.asarray(cohort.weight, np.float64) / (1 if count is None else count)
        cluster = None if cohort.cluster is None else np.asarray(cohort.cluster)
        table = LifeTable.of(
            Outcomes(
                entry,
                time,
                upper,
                cause,
                subject,
                used,
                coding.causes,
                0,
                cohort.kinds,
                count=count,
                weight=weight,
                cluster=cluster,
            )
        )
        if not len(table.event_times):
            raise InputError(f"{self.title} needs at least one event at a known time.")
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        horizons = nudged(coding.default_times / coding.time_scale, self.precision)
        arrays = {
            "times": table.event_times.astype(self.precision),
            "incidence": table.incidence,
            "errors": standard_errors(table, horizons)[1:],
            **_bootstrap(table, rng, self.draws),
            **_rates(table, rng, self.draws),
        }
        if cluster is not None or (weight != 1).any():
            arrays |= _reweighted(table, arrays, rng, self.draws)
        return Fit(arrays, draws=self.draws)

    def predictor(self, coding: Coding, fit: Fit) -> Predictor:
        return _Steps(**vars(coding), fit=fit)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stepped(Predictor):
    """Curves that move only at the observed event ``times``, and say nothing after follow-up."""

    has_point = True
    compiles = False

    @property
    def reach(self) -> float:
        return self.last_time * (1 + 1e-9)

    def intervals(self, level: float) -> Intervals:
        return replace(super().intervals(level), steps=True)

    def _steps(self, times: np.ndarray, stratum: int = 0) -> np.ndarray:
        """The number of steps by some times. Those of strata follow each other."""
        known = self.fit.arrays["times"]
        first, last = self.fit.arrays.get("strata", [0, len(known)])[stratum : stratum + 2]
        return first + np.searchsorted(known[first:last], nudged(times, known.dtype), side="right")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Steps(Stepped):
    @property
    def reach(self) -> float:
        """Once nobody is event-free, the curves are complete."""
        return np.inf if self.fit.arrays["incidence"][:, -1].sum() > 1 - 1e-9 else super().reach

    def curves(self, design: Design, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        """Between two knots, a draw rises in proportion to the estimate."""
        arrays, steps = self.fit.arrays, self._steps(times)
        if draws is None:
            cif = arrays["incidence"][:, steps][None]
            return self._for_every_row(len(design), times, cif, arrays["rates"][None])
        knots, estimate = arrays["knots"], arrays["incidence"]
        after = np.maximum(np.searchsorted(knots, steps), 1)
        start, end = estimate[:, knots[after - 1]], estimate[:, knots[after]]
        share = (estimate[:, steps] - start) / np.where(end > start, end - start, 1)
        low, high = (arrays["incidence_draws"][..., knot][draws] for knot in (after - 1, after))
        cif = low * (1 - share) + high * share
        return self._for_every_row(len(design), times, cif, arrays["rate_draws"][draws])

    def parameters(self) -> list[Parameter]:
        times, errors = self.default_times, self.fit.arrays["errors"]
        risks = self.fit.arrays["incidence"][:, self._steps(times / self.time_scale)]
        return [
            Parameter(
                f"cif[{self.causes[cause]}, {times[column]:.6g}]",
                estimate=risk,
                sd=errors[cause, column] / risk if risk else None,
                log_scale=True,
                units=self.intervals(0.95).units[1 + cause],
            )
            for (cause, column), risk in np.ndenumerate(risks)
        ]

    def _for_every_row(self, n_rows: int, times: np.ndarray, cif: np.ndarray, rates: np.ndarray) -> Curves:
        hazard = rates[..., np.searchsorted(self.fit.arrays["periods"], times)]
        parts = (np.maximum(1 - cif.sum(axis=1), 0), cif, hazard)
        return Curves(
            *(np.broadcast_to(part[:, None], (len(part), n_rows, *part.shape[1:])) for part in parts)
        )


def nudged(times: np.ndarray, precision: Any) -> np.ndarray:
    """Times that are later by a rounding error, so that an event at a horizon counts in any unit."""
    return times * (1 + 4 * float(np.finfo(precision).eps))


def _bootstrap(table: LifeTable, rng: np.random.Generator, draws: int) -> dict[str, np.ndarray]:
    """Draws of the incidences. At each knot, the event-free split among the causes by a Dirichlet law."""
    n_steps = len(table.event_times)
    knots = np.arange(n_steps + 1)
    if n_steps > _MOST_KNOTS:
        near = np.rint(np.geomspace(1, n_steps / 2, _MOST_KNOTS // 2)).astype(int)
        knots = np.unique([0, *near, *(n_steps - near), n_steps])
    mass = np.vstack([table.survival[knots[1:]], np.diff(table.incidence[:, knots])])
    events, fall = np.diff(accumulate(table.events.sum(axis=0))[knots]), mass[1:].sum(axis=0)
    counts = mass * events / np.where(fall > 0, fall, 1)  # for a single step: its survivors and its events
    counts = counts * (table.count.sum() / table.weight.sum())
    counts[0, fall == 0] = 1
    gammas = rng.standard_gamma(counts, (draws, *counts.shape))
    shares = gammas / gammas.sum(axis=1, keepdims=True)
    before = np.cumprod(np.insert(shares[:, :1, :-1], 0, 1, axis=-1), axis=-1)
    return {"knots": knots, "incidence_draws": accumulate(before * shares[:, 1:]).astype(np.float32)}


def _rates(table: LifeTable, rng: np.random.Generator, draws: int) -> dict[str, np.ndarray]:
    """Hazards that are constant within periods, whose number is the cube root of the number of events."""
    times, counts = table.exit[table.ended], table.count[table.ended]
    count = round(counts.sum() ** (1 / 3))
    cuts = np.unique(np.quantile(times, np.arange(1, count) / count, method="inverted_cdf", weights=counts))
    cuts = cuts[cuts < times.max()]
    ends = np.array([0, *cuts, np.inf])
    exposure = np.diff(
        [table.weight @ (np.minimum(table.exit, end) - np.minimum(table.entry, end)) for end in ends]
    )
    events = np.diff(accumulate(table.events)[:, table.steps_by(ends)])
    drawn = rng.standard_gamma(events, (draws, *events.shape))
    return {"periods": cuts, "rates": events / exposure, "rate_draws": (drawn / exposure).astype(np.float32)}


def _reweighted(
    table: LifeTable, arrays: dict[str, np.ndarray], rng: np.random.Generator, draws: int
) -> dict[str, np.ndarray]:
    """Draws under sampling weights or clusters, where no Dirichlet law holds: units get random weights."""
    unit = table.subject if table.cluster is None else table.cluster
    size = np.ones(unit.max() + 1)
    if table.cluster is None:
        size[unit] = table.count
    ends = table.steps_by(np.array([0, *arrays["periods"], np.inf]))
    cumulative = np.maximum(np.diff(accumulate(table.hazards)[:, ends]), 1e-300)
    incidence, rates = np.empty_like(arrays["incidence_draws"]), np.empty_like(arrays["rate_draws"])
    for draw in range(draws):
        other = table.reweighted((rng.standard_gamma(size) / size)[unit])
        incidence[draw] = other.incidence[:, arrays["knots"]]
        rates[draw] = arrays["rates"] * np.diff(accumulate(other.hazards)[:, ends]) / cumulative
    return {"incidence_draws": incidence, "rate_draws": rates}
