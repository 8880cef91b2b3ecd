"""Delegate racing as a scikit-learn classifier."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from racing.classifier.gibbs import Sweep
from racing.classifier.labels import UNLABELLED, as_labels, code_classes, learn_classes
from racing.classifier.layers import Layer, from_arrays, to_arrays, widen
from racing.classifier.mode import ClassifierProblem
from racing.classifier.model import labelled
from racing.classifier.prediction import blocks, by_class
from racing.classifier.summaries import (
    aligned,
    centred,
    component_centres,
    expected_events,
    named_draws,
    probability_traces,
    reordered,
)
from racing.gibbs.schedule import Samples, sample
from racing.map.fitting import batches_of, find_mode
from racing.model.likelihood import Racing, take
from racing.priors import Priors, priors_of
from racing.settings import RacingSettings
from racing.subrisks.pooling import Subrisk, subrisks_of
from riskrace.cohort import Cohort
from riskrace.curves import equal_tails
from riskrace.data.cells import to_label
from riskrace.data.columns import counted
from riskrace.data.covariates import Feature
from riskrace.data.encoding import CovariateEncoder, paired_frame
from riskrace.data.limits import Limit
from riskrace.errors import InputError, check_integer, check_number
from riskrace.estimator.arviz import to_arviz
from riskrace.estimator.model import (
    accept_messy_tables,
    chosen_draws,
    computing,
    design_of,
    fitting,
    judge,
    parameter_draws,
    require_finite,
    set_encoder,
    summary_of,
)
from riskrace.estimator.storage import save_model
from riskrace.notices import Notice, collect_notices, notify
from riskrace.numerics import merge_chains
from riskrace.posterior import Fit, Parameter
from riskrace.runtime.checkpoint import checkpoint_scope
from riskrace.runtime.devices import local_devices, make_key
from riskrace.sampling.convergence import judge_chains
from riskrace.streaming.batches import Batches
from riskrace.streaming.scan import Scan

#: Where the default priors differ from those for survival. A sharp boundary needs steep slopes, one far from
#: the centre needs a large intercept, and the subtypes of a class may face any way.
_PRIORS = {"intercept_sd": 8.0, "slope_correlation": 0.2, "precision_rate": 8.0, "spread_shape": 0.5}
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
class DelegateRacingClassifier(ClassifierMixin, RacingSettings):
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
        `racing.settings.RacingSettings` has the settings of both.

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
    outcome_kinds: ClassVar[frozenset[str]] = frozenset()
    title = "the delegate racing classifier"
    _holds_rows = False
    _lengths = {"gibbs": ((600, 6), (600, 3))}

    max_subrisks: int = 6
    layers: int = 1
    #: Aligned and centred draws. A fit by optimisation has its mode first, before any draws around it.
    fit_: Fit = field(init=False)
    encoder_: CovariateEncoder = field(init=False)
    diagnostics_: dict[str, Any] = field(init=False)
    notices_: list[Notice] = field(init=False)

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
            self.classes_ = learn_classes(labels)
            set_encoder(self, CovariateEncoder.learn(frame, standardise=self.standardise))
            design, classes = self._labelled_rows(frame, labels)
            self._sizes = self._count(classes).tolist()
            with checkpoint_scope(classes, self.encoder_.columns):
                self._stack(design, classes, lambda layers: self._solve(widen(design, layers), classes))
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
            design, numbers = self._design(X), self._numbers(max_draws)
            draws = take(self._racing, numbers[:1] if self._has_mode else numbers)
            result = np.empty((len(design), len(self.classes_)))
            for rows, chances in blocks(draws, design, self._on_cpu):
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
        check_is_fitted(self)
        return self._tidy(X, level, max_draws, {"class": self.classes_}, by_class)

    def predict_subtypes(self, X: Any, level: float = 0.95, *, max_draws: int | None = None) -> pd.DataFrame:
        """`predict_bands` for each ``subtype`` of each class. They add up to the class's probability."""
        check_is_fitted(self)
        subtypes = self._subtypes()

        def by_subtype(chances: np.ndarray) -> np.ndarray:
            return np.stack([chances[:, :, one.cause, one.components].sum(-1) for one in subtypes], axis=-1)

        return self._tidy(X, level, max_draws, self._keys(subtypes), by_subtype)

    def subtypes(self) -> pd.DataFrame:
        """The subtypes that the data establish, indexed by ``class`` and ``subtype``, the largest first.

        Returns
        -------
        DataFrame
            The ``share`` of its class that each holds, then the mean of each feature among its training rows.
        """
        check_is_fitted(self)
        subtypes, features = self._subtypes(), self.encoder_.features
        centres = self._centres(subtypes) * [feature.scale for feature in features]
        centres += [feature.centre for feature in features]
        return pd.DataFrame(
            np.column_stack([[one.share.mean() for one in subtypes], centres]),
            pd.MultiIndex.from_frame(pd.DataFrame(self._keys(subtypes))),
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

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters on the user's scale: name, mean, sd, lower, upper, ess and rhat."""
        return summary_of(self, level)

    def to_arviz(self) -> Any:
        """The posterior draws as ArviZ data. Needs the ``arviz`` extra."""
        with self._computing():
            return to_arviz({"posterior": parameter_draws(self)}, self.fit_.chains)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a zip file that `riskrace.load` reads."""
        save_model(self, path)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = accept_messy_tables(super().__sklearn_tags__())
        tags.input_tags.sparse = True
        return tags

    # Fitting.

    def _check_settings(self) -> None:
        super()._check_settings()
        check_integer("model.layers", self.layers, 1, 10)
        self._priors()

    def _priors(self) -> Priors:
        changes = {} if self.priors == "default" else self.priors
        if not isinstance(changes, Mapping):
            return priors_of(changes)
        for name in {"shape_median", "shape_log_sd"} & changes.keys():
            raise InputError(f"model.priors.{name} does not apply: a classifier has no shape. Leave it out.")
        return priors_of({**_PRIORS, **changes})

    def _labelled_rows(self, frame: pd.DataFrame, labels: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The design and the class numbers of the rows that have a class."""
        classes = code_classes(labels, self.classes_)
        if missing := int((classes <= UNLABELLED).sum()):
            notify(
                "unlabelled_rows", f"The fit leaves out {counted(missing, 'row')} without a class.", missing
            )
        return self.encoder_.transform(frame)[classes > UNLABELLED], classes[classes > UNLABELLED]

    def _count(self, classes: np.ndarray) -> np.ndarray:
        return np.bincount(classes, minlength=1 + len(self.classes_))[1:]

    def _fit_scan(self, scan: Scan) -> None:
        """`fit` for a table that stays on disk. Each layer reads it once."""

        def rows_of(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
            return self._labelled_rows(frame, frame[scan.roles["event"]])

        def solve(layers: Sequence[Layer]) -> Solution:
            def encode(frame: pd.DataFrame) -> tuple[Cohort | None, np.ndarray]:
                part, codes = rows_of(frame)
                cohort = labelled(widen(part, layers), codes, len(self.classes_)) if len(codes) else None
                return cohort, self._count(codes)

            sample = labelled(widen(design, layers), classes, len(self.classes_))
            batches, counts = scan.batches(self, sample, encode)
            self._sizes = np.sum(counts, axis=0).tolist()
            with batches:
                return self._optimise(batches)

        with fitting(self):
            self.classes_ = learn_classes(scan.sample[scan.roles["event"]])
            set_encoder(self, scan.encoder(scan.columns, standardise=self.standardise))
            with collect_notices():  # they come again from the whole table, with their true counts
                design, classes = rows_of(scan.sample)
            self._stack(design, classes, solve)

    def _solve(self, design: np.ndarray, classes: np.ndarray) -> Solution:
        if self.inference == "gibbs":
            return self._sample(design, classes)
        with batches_of(self, labelled(design, classes, len(self.classes_))) as batches:
            return self._optimise(batches)

    def _optimise(self, batches: Batches) -> Solution:
        mode = find_mode(self, batches, self._priors(), "fixed", ClassifierProblem)
        design, classes = np.asarray(batches.sample.design), np.asarray(batches.sample.cause)
        events = expected_events(take(mode.racing, slice(1)), design, classes, self._on_cpu)
        events = np.repeat(events * batches.weights.sum() / len(classes), len(mode.racing.shapes), axis=0)
        racing, events = reordered(
            centred(mode.racing, events), events, np.argsort(-events, axis=-1, kind="stable")
        )
        return Solution(racing, events, mode.fit({}))

    def _sample(self, design: np.ndarray, classes: np.ndarray) -> Solution:
        subtypes = self.chains * len(self.classes_) * self.max_subrisks
        _GIBBS_SIZE.check(subtypes * (len(design) + (1 + design.shape[1]) ** 2), "The Gibbs sampler")
        cohort = Cohort.of(design, np.ones(len(classes)), classes, len(self.classes_))
        schedule = self._schedule()

        def converged(samples: Samples) -> bool:
            traces = probability_traces(
                merge_chains(samples.racing), design, classes, self._labels, self._on_cpu
            )
            with collect_notices():
                return judge_chains({name: x.reshape(self.chains, -1) for name, x in traces.items()}, "")[
                    "converged"
                ]

        sweep = Sweep(self.polya_gamma, np.int32(schedule.warmup))
        samples = sample(make_key(self.random_state), cohort, self._priors(), sweep, schedule, converged)
        require_finite(self, samples.log_likelihood)
        racing, events = merge_chains((samples.racing, samples.events))
        racing, events = aligned(centred(racing, events), events)
        return Solution(racing, events, Fit({}, draws=len(events), chains=self.chains, info=samples.info))

    def _stack(
        self, design: np.ndarray, classes: np.ndarray, solve: Callable[[Sequence[Layer]], Solution]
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
            centres=component_centres(racing, wide, classes, self._on_cpu)[..., : design.shape[1]],
            **to_arrays(layers),
        )
        self.fit_ = fit
        judge(self, partial(probability_traces, racing, wide, classes, self._labels, self._on_cpu))

    # What follows from the draws.

    def _parameters(self) -> list[Parameter]:
        events = self.fit_.arrays["events"]
        found = named_draws(self._racing, events, self._subtypes(), self._labels, self._features)
        if not self._has_mode:
            return [Parameter(name, draws, monitored=False) for name, draws in found]
        return [  # shares are known at the mode only
            Parameter(
                name, draws[1:] if self.fit_.draws and not name.startswith("share[") else None, draws[0]
            )
            for name, draws in found
        ]

    def _class_sizes(self) -> dict[Any, int]:
        """The number of training rows in each class."""
        return dict(zip(self._labels, self._sizes, strict=True))

    def _stored(self) -> dict[str, Any]:
        return {"classes": self.classes_, "sizes": self._sizes}

    def _restore(self, stored: Mapping[str, Any]) -> None:
        self.classes_, self._sizes = np.array(stored["classes"]), list(stored["sizes"])

    @property
    def _racing(self) -> Racing:
        log_weights, coefficients = self.fit_.arrays["log_weights"], self.fit_.arrays["coefficients"]
        return Racing(log_weights, coefficients, np.ones_like(log_weights))  # type: ignore[arg-type]

    @property
    def _has_mode(self) -> bool:
        return not self.fit_.chains

    @property
    def _on_cpu(self) -> bool:
        return local_devices(self.device)[0].platform == "cpu"

    @property
    def _labels(self) -> list[Any]:
        """The classes as text shows them, so 1 for 1.0."""
        return [label if isinstance(label, str) else to_label(label) for label in self.classes_.tolist()]

    @property
    def _features(self) -> list[Feature]:
        """The columns of the design, those of the earlier layers included."""
        features = list(self.encoder_.features)
        for number, layer in enumerate(from_arrays(self.fit_.arrays), 1):
            for (j, k), centre, scale in zip(layer.origins, layer.centres, layer.scales, strict=True):
                name = f"softplus(layer {number}, {self._labels[j]}, subtype {k})"
                features.append(Feature(name, name, "numeric", centre, scale))
        return features

    def _subtypes(self) -> list[Subrisk]:
        return subrisks_of(self._racing, self.fit_.arrays["events"])

    def _keys(self, subtypes: Sequence[Subrisk]) -> dict[str, np.ndarray]:
        classes, numbers = np.array([(one.cause, one.number) for one in subtypes]).T
        return {"class": self.classes_[classes], "subtype": numbers}

    def _centres(self, subtypes: Sequence[Subrisk]) -> np.ndarray:
        """The mean encoded row of each subtype."""
        centres, sizes = self.fit_.arrays["centres"], self.fit_.arrays["events"].mean(axis=0) + 1e-12
        places = [(one.cause, one.components) for one in subtypes]
        return np.array([sizes[place] @ centres[place] / sizes[place].sum() for place in places])

    def _design(self, X: Any) -> np.ndarray:
        return widen(design_of(self, X), from_arrays(self.fit_.arrays))

    def _numbers(self, max_draws: int | None) -> np.ndarray:
        """The places in the arrays of the mode, if there is one, and of the draws to use."""
        chosen = chosen_draws(self, max_draws)
        return np.append(0, chosen + 1) if self._has_mode else chosen

    def _band(self, values: np.ndarray, level: float) -> np.ndarray:
        """The estimate and the bounds around it, from values by `_numbers`."""
        estimate = values[: 1 if self._has_mode else None].mean(axis=0, dtype=np.float64)
        if not self.fit_.draws:
            return np.stack([estimate, np.nan * estimate, np.nan * estimate])
        lower, upper = equal_tails(values[int(self._has_mode) :], level)
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def _tidy(
        self, X: Any, level: float, max_draws: int | None, keys: dict[str, np.ndarray], select: Callable
    ) -> pd.DataFrame:
        """One line for each row and each of the probabilities that `select` takes from a block."""
        check_number("level", level, below=1)
        with computing(self):
            design, width = self._design(X), len(keys["class"])
            band = np.empty((3, len(design), width))
            for rows, chances in blocks(take(self._racing, self._numbers(max_draws)), design, self._on_cpu):
                band[:, rows] = self._band(select(chances), level)
        columns = {"row": np.repeat(np.arange(len(design)), width)}
        columns |= {name: np.tile(values, len(design)) for name, values in keys.items()}
        columns |= dict(zip(("probability", "lower", "upper"), band.reshape(3, -1), strict=True))
        return pd.DataFrame(columns, copy=False)
