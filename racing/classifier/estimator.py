"""Delegate racing as a scikit-learn classifier."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from racing.classifier.gibbs import Sweep
from racing.classifier.labels import UNLABELLED, as_labels, code_classes, learn_classes
from racing.classifier.layers import Layer, to_arrays, widen
from racing.classifier.mode import ClassifierProblem
from racing.classifier.model import labelled
from racing.classifier.prediction import blocks, by_class
from racing.classifier.predictor import ClassPredictor, as_shown
from racing.classifier.summaries import (
    aligned,
    centred,
    component_centres,
    expected_events,
    probability_traces,
    reordered,
)
from racing.gibbs.schedule import Samples, sample
from racing.map.fitting import batches_of, find_mode
from racing.model.likelihood import Racing, take
from racing.priors import Priors, priors_of
from racing.settings import RacingSettings
from racing.subrisks.pooling import subrisks_of
from riskrace.cohort import Cohort
from riskrace.data.columns import counted
from riskrace.data.design.terms import Terms, paired_frame
from riskrace.data.limits import Limit
from riskrace.data.pairs import screened
from riskrace.errors import InputError, check_integer
from riskrace.estimator.classifier import Classifier
from riskrace.estimator.model import computing, fitting, require_finite
from riskrace.estimator.storage import save_model
from riskrace.notices import collect_notices, notify
from riskrace.numerics import merge_chains
from riskrace.posterior import Fit
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import make_key, on_cpu
from riskrace.sampling.convergence import judge_chains
from riskrace.streaming.batches import Batches
from riskrace.streaming.scan import Scan

#: Where the default priors differ from those for survival. A sharp boundary needs steep slopes, one far from
#: the centre needs a large intercept, and the subtypes of a class may face any way.
_PRIORS = {"intercept_sd": 8.0, "slope_correlation": 0.2, "precision_rate": 8.0, "spread_shape": 0.5}
_PRIORS |= {"intercept_mean": 0.0, "rate_shape": 2.0, "rate_rate": 1.0}
_GIBBS_SIZE = Limit(
    50_000_000,
    "values in a sweep (chains x classes x subtypes x (rows + features squared))",
    "Use inference=map, or lower inference.chains or model.max_subrisks.",
)


class Solution(NamedTuple):
    """The centred and aligned draws of one layer, the rows that each subtype won, and how they came about."""

    racing: Racing
    events: np.ndarray
    fit: Fit


@dataclass(kw_only=True, repr=False, eq=False)
class DelegateRacingClassifier(ClassifierMixin, RacingSettings, Classifier):
    """A classifier in which each class is a race among its subtypes, and the first to arrive decides.

    Each subtype is quick on one side of a hyperplane. A class with one subtype is close to a class of
    multinomial logistic regression, and one with several covers the union of their regions.

    Parameters
    ----------
    max_subrisks : int
        The components of each class (K), and so the most subtypes that it may have.
    layers : int
        How many fits to stack. Each adds a softplus feature for every subtype that the one before found.
    inference : {"gibbs", "map"}
        `racing.DelegateRacing` has the settings of both.

    Attributes
    ----------
    classes_ : ndarray
        The labels of the classes, sorted.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> DelegateRacingClassifier().fit(X, y).predict(X[[0, 60, 120]]).tolist()
    [0, 1, 2]
    """

    inferences: ClassVar[tuple[str, ...]] = ("gibbs", "map")
    title = "the delegate racing classifier"
    _lengths = {"gibbs": ((600, 6), (600, 3))}

    max_subrisks: int = 6
    layers: int = 1

    predictor_: ClassPredictor = field(init=False)

    @property
    def classes_(self) -> np.ndarray:
        return self.predictor_.classes

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns), or None
            Covariates: numbers or text, with missing cells allowed.
        y : array-like of shape (rows,)
            The classes. Rows without one are left out, with a notice.
        """
        with fitting(self):
            labels = as_labels(y)
            frame = paired_frame(X, len(labels))
            self.fit_rows(screened(frame), labels, inputs=tuple(frame.columns))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        places = self.predict_proba(X).argmax(axis=1)
        return self.classes_[places]

    def predict_proba(self, X: Any, *, max_draws: int | None = None) -> np.ndarray:
        """The probability of each class, with axes (rows, classes) and in the order of `classes_`.

        Parameters
        ----------
        X : DataFrame or array
            Covariates. The columns of a DataFrame go by name.
        max_draws : int, optional
            Use at most this many posterior draws, evenly spaced, to save time.
        """
        with computing(self):
            design, numbers = self.predictor_.design(X), self.predictor_.numbers(max_draws)
            draws = take(self.predictor_.racing, numbers[:1] if self.predictor_.has_mode else numbers)
            result = np.empty((len(design), len(self.classes_)))
            for rows, chances in blocks(draws, design, on_cpu()):
                result[rows] = by_class(chances).mean(axis=0)
        return result

    def predict_bands(self, X: Any, level: float = 0.95, *, max_draws: int | None = None) -> pd.DataFrame:
        """`predict_proba` with credible intervals that hold the probability `level`.

        Returns
        -------
        DataFrame
            Columns ``row``, ``class``, ``probability``, ``lower`` and ``upper``. The bounds are NaN for a
            point estimate.
        """
        with computing(self, level):
            return self.predictor_.tidy(X, level, max_draws, {"class": self.classes_}, by_class)

    def predict_subtypes(self, X: Any, level: float = 0.95, *, max_draws: int | None = None) -> pd.DataFrame:
        """`predict_bands` for each ``subtype`` of each class. They add up to the class's probability."""
        check_is_fitted(self)
        subtypes = self.predictor_.subtypes()

        def by_subtype(chances: np.ndarray) -> np.ndarray:
            return np.stack([chances[:, :, one.cause, one.components].sum(-1) for one in subtypes], axis=-1)

        with computing(self, level):
            return self.predictor_.tidy(X, level, max_draws, self.predictor_.keys(subtypes), by_subtype)

    def subtypes(self) -> pd.DataFrame:
        """The subtypes that the data establish, indexed by ``class`` and ``subtype``, the largest first.

        Returns
        -------
        DataFrame
            The ``share`` of its class that each holds, then the mean of each feature among its training rows.
        """
        check_is_fitted(self)
        subtypes, features = self.predictor_.subtypes(), self.terms_.features
        centres = self.predictor_.centres(subtypes) * [feature.scale for feature in features]
        centres += [feature.centre for feature in features]
        return pd.DataFrame(
            np.column_stack([[one.share.mean() for one in subtypes], centres]),
            pd.MultiIndex.from_frame(pd.DataFrame(self.predictor_.keys(subtypes))),
            ["share", *(f"mean {feature.name}" for feature in features)],
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows put in the right class, among those that have one."""
        predicted = self.predict_proba(X).argmax(axis=1) + 1
        codes = code_classes(as_labels(y), self.classes_)
        if len(codes) != len(predicted):
            raise InputError(f"X has {len(predicted):,} rows and y has {len(codes):,}. They must match.")
        weights = (codes != UNLABELLED) * np.asarray(1 if sample_weight is None else sample_weight)
        if not weights.any():
            raise InputError("y has no row with a class to score.")
        return float(np.average(predicted == codes, weights=weights))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a zip file that `riskrace.load` reads."""
        save_model(self, path)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    # Fitting.

    def check_settings(self) -> None:
        super().check_settings()
        check_integer("model.layers", self.layers, 1, 10)
        self.prior_numbers()

    def prior_numbers(self) -> Priors:
        changes = {} if self.priors == "default" else self.priors
        if not isinstance(changes, Mapping):
            return priors_of(changes)
        for name in {"shape_median", "shape_log_sd"} & changes.keys():
            raise InputError(f"model.priors.{name} does not apply: a classifier has no shape. Leave it out.")
        return priors_of({**_PRIORS, **changes})

    def fit_rows(
        self, X: pd.DataFrame, y: Any, checkpoints: Checkpoints = NO_CHECKPOINTS, inputs: tuple[str, ...] = ()
    ) -> None:
        """`fit` for covariates that have been chosen, from among the `inputs`."""
        with fitting(self, len(X)):
            known, terms = learn_classes(y := as_labels(y)), Terms.learn(X, standardise=self.standardise)
            design, classes = _labelled_rows(terms, known, X, y)
            checkpoints, sizes = checkpoints.within(classes, terms.columns), _count(known, classes).tolist()

            def solve(layers: Sequence[Layer]) -> Solution:
                if self.inference == "gibbs":
                    return self._sample(widen(design, layers), classes, known, checkpoints)
                with batches_of(self, labelled(widen(design, layers), classes, len(known))) as batches:
                    return self._optimise(batches, checkpoints)

            self._stack(replace(terms, inputs=inputs or terms.inputs), known, sizes, design, classes, solve)

    def fit_scan(self, scan: Scan, checkpoints: Checkpoints) -> None:
        """`fit` for a table that stays on disk. Each layer reads it once."""
        sizes: list[int] = []

        def solve(layers: Sequence[Layer]) -> Solution:
            def encode(frame: pd.DataFrame) -> tuple[Cohort | None, np.ndarray]:
                part, codes = _labelled_rows(terms, known, frame, frame[scan.roles["event"]])
                return labelled(widen(part, layers), codes, len(known)) if len(codes) else None, _count(
                    known, codes
                )

            batches, counts = scan.batches(self, labelled(widen(design, layers), classes, len(known)), encode)
            sizes[:] = np.sum(counts, axis=0).tolist()
            with batches:
                return self._optimise(batches, checkpoints)

        with fitting(self):
            known = learn_classes(labels := scan.sample[scan.roles["event"]])
            terms = scan.terms(scan.columns, standardise=self.standardise)
            with collect_notices():  # they come again from the whole table, with their true counts
                design, classes = _labelled_rows(terms, known, scan.sample, labels)
            self._stack(terms, known, sizes, design, classes, solve)

    def _optimise(self, batches: Batches, checkpoints: Checkpoints) -> Solution:
        mode = find_mode(self, batches, self.prior_numbers(), "fixed", ClassifierProblem, checkpoints)
        design, classes = np.asarray(batches.sample.design), np.asarray(batches.sample.cause)
        events = expected_events(take(mode.racing, slice(1)), design, classes, on_cpu())
        events = np.repeat(events * batches.weights.sum() / len(classes), len(mode.racing.shapes), axis=0)
        racing, events = reordered(
            centred(mode.racing, events), events, np.argsort(-events, axis=-1, kind="stable")
        )
        return Solution(racing, events, mode.fit({}))

    def _sample(
        self, design: np.ndarray, classes: np.ndarray, known: np.ndarray, checkpoints: Checkpoints
    ) -> Solution:
        subtypes = self.schedule().chains * len(known) * self.max_subrisks
        _GIBBS_SIZE.check(subtypes * (len(design) + (1 + design.shape[1]) ** 2), "The Gibbs sampler")
        cohort = Cohort.of(design, np.ones(len(classes)), classes, len(known))
        schedule = self.schedule()

        def converged(samples: Samples) -> bool:
            traces = probability_traces(
                merge_chains(samples.racing), design, classes, as_shown(known), on_cpu()
            )
            with collect_notices():
                return judge_chains(
                    {name: x.reshape(self.schedule().chains, -1) for name, x in traces.items()}, ""
                )["converged"]

        sweep = Sweep(self.polya_gamma, np.int32(schedule.warmup))
        samples = sample(
            make_key(self.seed), cohort, self.prior_numbers(), sweep, schedule, converged, checkpoints
        )
        require_finite(self, samples.log_likelihood)
        racing, events = merge_chains((samples.racing, samples.events))
        racing, events = aligned(centred(racing, events), events)
        return Solution(
            racing, events, Fit({}, draws=len(events), chains=self.schedule().chains, info=samples.info)
        )

    def _stack(
        self,
        terms: Terms,
        known: np.ndarray,
        sizes: list[int],
        design: np.ndarray,
        classes: np.ndarray,
        solve: Callable[[Sequence[Layer]], Solution],
    ) -> None:
        """Fit one layer after another, and keep and judge the last. The rows may be a sample of the data."""
        layers: list[Layer] = []
        while True:
            racing, events, fit = solve(layers)
            wide = widen(design, layers)
            if len(layers) == self.layers - 1:
                break
            layers.append(Layer.learn(subrisks_of(racing, events), wide, self.standardise))
        fit.arrays.update(
            log_weights=np.asarray(racing.log_weights),
            coefficients=np.asarray(racing.coefficients),
            events=events,
            centres=component_centres(racing, wide, classes, on_cpu())[..., : design.shape[1]],
            **to_arrays(layers),
        )
        self.predictor_ = self.restored(terms, fit, {"classes": known, "sizes": sizes})
        traces = partial(probability_traces, racing, wide, classes, as_shown(known), on_cpu())
        self.diagnostics_ = self.judge(self.predictor_, traces)

    def class_sizes(self) -> dict[Any, int]:
        """The number of training rows in each class."""
        return dict(zip(self.predictor_.labels, self.predictor_.sizes, strict=True))

    def state(self) -> dict[str, Any]:
        return {"classes": self.classes_, "sizes": self.predictor_.sizes}

    def restored(self, terms: Terms, fit: Fit, state: Mapping[str, Any]) -> ClassPredictor:
        return ClassPredictor(
            terms=terms, fit=fit, classes=np.array(state["classes"]), sizes=list(state["sizes"])
        )


def _labelled_rows(
    terms: Terms, known: np.ndarray, frame: pd.DataFrame, labels: pd.Series
) -> tuple[np.ndarray, np.ndarray]:
    """The design and the class numbers of the rows that have a class."""
    classes = code_classes(labels, known)
    if missing := int((classes <= UNLABELLED).sum()):
        notify("unlabelled_rows", f"The fit leaves out {counted(missing, 'row')} without a class.", missing)
    return terms.design(frame).matrix[classes > UNLABELLED], classes[classes > UNLABELLED]


def _count(known: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return np.bincount(classes, minlength=1 + len(known))[1:]
