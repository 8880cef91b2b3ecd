"""Regressions of the cause-specific hazards (Cox, 1972) and subdistribution hazards (Fine and Gray, 1999)."""

from dataclasses import dataclass, field
from itertools import chain
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from riskrace.baselines.estimate import Estimate, Grid
from riskrace.baselines.pooling import turnover
from riskrace.baselines.regression import PRIOR_SD, Sample
from riskrace.baselines.step_predictor import StepPredictor
from riskrace.cohort import CENSORED
from riskrace.data.columns import listing, quote
from riskrace.data.questions import setting
from riskrace.errors import InputError, check_choice, check_flag, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import Training
from riskrace.intervals import FEWEST_UNITS, overfitted
from riskrace.metrics.life_table import accumulate
from riskrace.notices import notify
from riskrace.posterior import Fit
from riskrace.prediction.coding import Coding

#: The estimate takes up to `_EXACT_STEPS` event times one by one, and more in `_CELLS` groups.
_EXACT_STEPS, _CELLS, _DRAWN_CELLS = 1024, 128, 32
#: Where tied events take more than this share of those at risk, the product limit takes them one at a time.
_HEAVY_TIE, _MANY_TIED = 0.05, 5
#: With more strata than this, some share a cell.
_MOST_STRATA = 64
GLOBAL = "GLOBAL"


@dataclass(kw_only=True, repr=False, eq=False)
class ProportionalHazards(SurvivalEstimator):
    """What the two regressions share: a partial likelihood for each cause, and baselines in steps."""

    _subdistribution: ClassVar[bool]
    stepped = True
    pools = 40
    weightings = frozenset({"count", "weight", "cluster"})

    standardise: bool = False
    draws: int = 500
    firth: bool = True

    predictor_: StepPredictor = field(init=False)

    def proportional_hazards(self) -> pd.DataFrame:
        """Tests that each covariate's hazard ratio is constant in time, and then that all are.

        They are score tests against an effect that moves with the Kaplan-Meier curve, as in R's ``cox.zph``
        (Grambsch and Therneau, 1994).

        Returns
        -------
        DataFrame
            Columns ``test``, ``cause``, ``term`` (a covariate, or ``GLOBAL``), ``statistic``, ``df``, ``p``.
        """
        check_is_fitted(self)
        units = self.predictor_.intervals(0.95).units[1:]
        lines = [
            ("proportional_hazards", cause, term, statistic, int(df), chdtrc(df, statistic))
            for cause, tests, behind in zip(self.causes_, self.fit_.arrays["tests"], units, strict=True)
            for term, (statistic, df) in zip([*self.terms_.named_terms, GLOBAL], tests, strict=True)
            if df and behind >= FEWEST_UNITS
        ]
        return pd.DataFrame(lines, columns=["test", "cause", "term", "statistic", "df", "p"])

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """The table of ``baseline.csv``, for a subject whose terms in `summary` are all 0.

        A subject's cumulative hazard is this one times the exponential of its terms, each times its
        coefficient. Like a saved model, it pools the steps unless `keep_rows` is set, and is exact at
        `times`.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``stratum``, ``time`` and ``cumulative_hazard``.
        """
        check_is_fitted(self)
        return (self.predictor_ if self.keep_rows else self.predictor_.shareable(times)).baseline()

    def check_settings(self) -> None:
        check_integer("model.draws", self.draws, 0, 100_000)
        check_flag("model.firth", self.firth)

    def infer(self, training: Training) -> Fit:
        cohort, key, coding = training.cohort, training.key, training.coding
        efron = vars(self).get("ties") == "efron"
        sample, rng = Sample.of(cohort, efron), np.random.default_rng(np.asarray(jax.random.key_data(key)))
        ended = sample.cause != CENSORED
        if not ended.any():
            raise InputError(f"{self.title} needs at least one event.")
        times, step = np.unique(sample.time[ended], return_inverse=True)
        hazards = _marginal_hazards(sample, times, cohort.n_causes)
        events, hazard = np.bincount(step, sample.count[ended]), hazards.sum(axis=0)
        stratum, real = sample.unfolded(times)
        starts = np.searchsorted(stratum, np.arange(len(coding.terms.strata) + 1))
        more = min(max(len(starts) - 1, 1), _MOST_STRATA)
        cells = int(np.clip(_CELLS // cohort.n_causes, 8, _DRAWN_CELLS)) * min(more, 4)
        coarse, columns = _knots(events, hazard, cells, starts), coding.terms.features
        terms = [*coding.terms.named_terms.values(), np.arange(len(columns))]
        terms = [own[~coding.evidence.thin[own]] for own in terms]

        samples, grid = chain([sample], map(sample.with_design, training.others)), Grid(times, coarse)
        firth = np.asarray(overfitted(cohort)) & self.firth
        found = Estimate.pooled(
            [Estimate.of(one, grid, terms, coding, self._subdistribution, firth) for one in samples]
        )
        adjusted = bool(columns or cohort.levels or cohort.offset is not None)
        heavy = (hazard > _HEAVY_TIE) & (events > 1)
        parts = np.where(heavy, events, 1)
        exact = heavy & (events >= _MANY_TIED) if adjusted else np.ones(len(times), bool)
        found = found.as_product_limit(exact, hazards, parts, starts, self._subdistribution)
        jumps, converged = found.jumps, found.converged
        for j, loose in enumerate(found.undetermined):
            _notify_undetermined(coding, j, loose)

        fine = _knots(
            events, hazard, _EXACT_STEPS if len(times) <= _EXACT_STEPS else _CELLS * min(more, 8), starts
        )
        squares = jumps.sum(axis=0) ** 2 / parts
        arrays = {
            "times": real.astype(self.precision),
            "cumulative": accumulate(jumps),
            "centre": sample.centre,
            "coefficients": found.coefficients,
            "covariance": found.covariance,
            "tests": found.tests,
            **found.errors(rng, self.draws),
            "periods": _periods(np.min(cohort.entry).item(), real, events, np.max(cohort.time).item()),
            **found.levels,
        }
        if cohort.stratum is not None:
            arrays["strata"] = starts
        if cohort.offset is not None:
            arrays["offset"] = np.array(np.mean(sample.offset))
        _notify_not_proportional(coding, found.tests, self._subdistribution)
        if found.between is not None:
            arrays["between"] = found.between
        if adjusted:
            leaving = range(1, cohort.n_causes + 1) if self._subdistribution else [None]
            counts = np.swapaxes(
                [
                    turnover(sample, np.asarray(cohort.subject)[sample.order], times, cause)
                    for cause in leaving
                ],
                0,
                1,
            )
            left, at_risk = np.broadcast_to(counts, (2, *jumps.shape)).copy()
            arrays |= {"training_null": found.null, "training_left": left, "training_at_risk": at_risk}
        for name, knots in (("fine", fine), ("coarse", coarse)):
            rise, square = (np.add.reduceat(part, knots[:-1]) for part in (jumps.sum(axis=0), squares))
            arrays |= {name: knots, f"{name}_parts": np.maximum(rise**2 / np.maximum(square, 1e-300), 1)}
        remedy = None if converged else "Leave what tells the outcome out of data.covariates."
        sandwich = self._subdistribution or sample.robust
        info = {"converged": converged, "remedy": remedy, "sandwich": sandwich, "firth": firth.tolist()}
        heights = [None if np.isnan(one) else one for one in found.log_likelihood.tolist()]
        return Fit(arrays, self.draws, info=info | {"log_partial_likelihood": heights})

    def predictor(self, coding: Coding, fit: Fit) -> StepPredictor:
        return StepPredictor(**vars(coding), fit=fit, subdistribution=self._subdistribution)


@dataclass(kw_only=True, repr=False, eq=False)
class CauseSpecificCox(ProportionalHazards):
    """A Cox model for the hazard of each cause, with Efron's rule for ties: R's ``coxph`` and ``CSC``.

    Covariates are used as given. `effects` has the hazard ratios, and `summary` their logarithms. Standard
    errors are robust if the rows have sampling weights or clusters.

    Parameters
    ----------
    draws : int
        The number of random draws, for `sample_events` and for a stack; 0 for none, and no bands. The bands
        themselves come from the delta method.
    firth : bool
        Whether a cause with under two events for each of ten or more coefficients gets Firth's correction.
    ties : {"efron", "breslow"}
        The rule for tied events. SAS and Stata use Breslow's by default.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> model = CauseSpecificCox().fit(X[["sex", "age", "thickness", "ulcer"]], y)
    >>> model.summary()["mean"][:4].round(3).tolist()
    [0.433, 0.012, 0.109, 1.164]
    """

    title = "Cause-specific Cox model"
    outcome_kinds = frozenset({"delayed_entry", "time_varying"})
    special_terms = frozenset({"strata", "offset", "varying", "group"})
    _subdistribution = False

    ties: str = "efron"

    def check_settings(self) -> None:
        super().check_settings()
        check_choice("model.ties", self.ties, ("efron", "breslow"))


@dataclass(kw_only=True, repr=False, eq=False)
class FineGray(ProportionalHazards):
    """Fine and Gray's model for the subdistribution hazard of each cause: R's ``crr``, with its variance.

    Each cause has a model of its own. Where a subject's risks would sum to more than 1, they stop there.

    Parameters
    ----------
    draws, firth
        As for `CauseSpecificCox`.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> FineGray().fit(X[["ulcer"]], y).effects(X, [5])["measure"][0]
    'subdistribution_hazard_ratio'
    """

    title = "Fine-Gray model"
    outcome_kinds = frozenset({"delayed_entry"})
    joins_periods = True
    special_terms = frozenset({"strata", "offset"})
    _subdistribution = True


def _marginal_hazards(sample: Sample, times: np.ndarray, causes: int) -> np.ndarray:
    """The share of those at risk who have each cause at each time."""
    left, entered = (np.searchsorted(times, end, side="right") for end in (sample.time, sample.entry))
    leaving = np.bincount(left, sample.weight) - np.bincount(entered, sample.weight, len(times) + 1)
    events = [np.bincount(left, sample.weight * (sample.cause == j + 1))[1:] for j in range(causes)]
    return np.array(events) / np.cumsum(leaving[:0:-1])[::-1]


def _knots(events: np.ndarray, hazard: np.ndarray, cells: int, starts: np.ndarray) -> np.ndarray:
    """The steps that end each cell: close together at the start, and where the hazard rises fast."""
    if len(events) <= cells:
        return np.arange(len(events) + 1)
    progress = np.cbrt(accumulate(events) / events.sum()) + accumulate(hazard) / hazard.sum()
    starts = starts if len(starts) <= _MOST_STRATA else starts[:0]
    return np.unique(
        [0, *starts, *np.searchsorted(progress, np.linspace(0, 2, cells + 1)[1:-1]), len(events)]
    )


def _periods(origin: float, times: np.ndarray, events: np.ndarray, end: float) -> np.ndarray:
    """The ends of periods with equally many events, whose number is the cube root of that of the events."""
    count, events, times = round(events.sum() ** (1 / 3)), events[np.argsort(times)], np.sort(times)
    cuts = times[np.searchsorted(events.cumsum(), np.arange(1, count) / count * events.sum())]
    return np.unique([origin, *cuts[cuts < times[-1]], end])


def _notify_undetermined(coding: Coding, cause: int, loose: np.ndarray) -> None:
    features = [feature for feature, one in zip(coding.terms.features, loose, strict=True) if one]
    if names := [feature.name for feature in features]:
        notify(
            "undetermined_effect",
            f"For cause {coding.causes[cause]}, the data do not determine the ratio for "
            f"{listing(names)}, because of separation (it tells who has the event) or collinearity. "
            f"A normal prior with deviation {PRIOR_SD} keeps the log ratio finite, so do not quote it. "
            "Merge rare categories, or leave a column out of data.covariates.",
            level="info" if all(feature.kind == "missing" for feature in features) else "warning",
        )


def _notify_not_proportional(coding: Coding, tests: np.ndarray, subdistribution: bool) -> None:
    """If a cause or a term fails its test, at 1% over all such tests, name the worst term and a remedy."""
    terms, (statistic, df) = coding.terms, tests.transpose(2, 0, 1)
    p = np.where(df > 0, chdtrc(df, statistic), 1)
    p, whole = p[:, :-1], p[:, -1]
    if not p.size or min(p.min() * (df[:, :-1] > 0).sum(), whole.min() * len(whole)) > 0.01:
        return
    cause, place = np.unravel_index(p.argmin(), p.shape)
    name = list(terms.named_terms)[place]
    message = (
        f"Hazards are not proportional in {quote(name)} for cause {coding.causes[cause]} (p = {p.min():.1g})"
    )
    message += ", so its ratio is an average over follow-up."
    if name in terms.columns and (not terms.formula or name in terms.formula.plain):
        own = name if name.isidentifier() else f"`{name}`"
        cuts = ", ".join(dict.fromkeys(f"{float(f'{time:.2g}'):g}" for time in coding.default_times[[0, -1]]))
        mended = (
            f"varying({own}, {cuts})" if terms.is_numeric(name) or not subdistribution else f"strata({own})"
        )
        formula = setting("formula", f"{terms.formula.text if terms.formula else '.'} - {own} + {mended}")
        message += (
            f" To let it change, use {'model=cox ' * (subdistribution and 'varying' in mended)}{formula}."
        )
    notify("not_proportional", message)
