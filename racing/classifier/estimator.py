"""Delegate racing as a scikit-learn classifier."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from racing.classifier.gibbs import sample
from racing.classifier.labels import UNLABELLED, as_labels, code_classes, learn_classes
from racing.classifier.layers import Layer, to_arrays, widen
from racing.classifier.mode import ClassifierProblem
from racing.classifier.model import labelled
from racing.classifier.posterior import ClassifierPosterior
from racing.classifier.summaries import (
    aligned,
    centred,
    component_centres,
    expected_events,
    probability_traces,
    reordered,
)
from racing.map.fitting import MapFitting
from racing.model import Racing
from racing.priors import Priors, priors_of
from racing.subrisks import subrisks_of
from racing.summaries import take
from riskrace.cohort import Cohort
from riskrace.convergence import judge_chains
from riskrace.data.columns import counted
from riskrace.data.encoding import CovariateEncoder, as_frame
from riskrace.devices import make_key
from riskrace.errors import FitError, InputError, check_choice, check_flag, check_integer
from riskrace.limits import Limit
from riskrace.notices import collect_notices, notify
from riskrace.posterior import Fit
from riskrace.sampling.variates import POLYA_GAMMA_METHODS
from riskrace.scaling.batches import Batches

if TYPE_CHECKING:
    from riskrace.scaling.scan import Scan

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


class DelegateRacingClassifier(MapFitting, ClassifierPosterior):
    """A classifier in which each class is a race among its subtypes, and the first to arrive decides.

    Each subtype is quick on one side of a hyperplane. A class with one subtype is close to a class of
    multinomial logistic regression, and one with several covers the union of their regions.

    Parameters
    ----------
    max_subrisks : int
        The components of each class (K), and so the most subtypes that it may have.
    layers : int
        How many fits to stack. Each adds a softplus feature for every subtype that the one before found.
    priors : {"default", "paper"} or dict
        ``paper`` takes the paper's vague priors. A dict changes some numbers of `racing.priors.Priors`.
    inference : {"gibbs", "map"}
    warmup, draws, chains, thin, prune, polya_gamma
        Settings of ``inference="gibbs"``, as in `racing.DelegateRacing`.
    gradient, proposal, particles, batch_size, learning_rate, max_steps, restarts, select, laplace
        Settings of ``inference="map"``, as in `racing.DelegateRacing`.
    standardise : bool
        Scale the features inside the model, as the default priors expect. Results are on the user's scale.
    device : {"auto", "cpu", "gpu", "tpu"}
    precision : {"float32", "float64"}
    random_state : int
        The same seed gives the same result.

    Attributes
    ----------
    classes_ : ndarray
        The labels of the classes, sorted.
    """

    inferences = ("gibbs", "map")

    def __init__(
        self,
        *,
        max_subrisks: int = 6,
        layers: int = 1,
        priors: str | Mapping[str, float] = "default",
        inference: str = "gibbs",
        warmup: int = 600,
        draws: int = 250,
        chains: int = 4,
        thin: int = 6,
        prune: bool = True,
        polya_gamma: str = "inverse_gaussian",
        gradient: str = "exact",
        proposal: str = "conditional",
        particles: int = 10,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        max_steps: int | None = None,
        restarts: int | None = None,
        select: str = "auto",
        laplace: bool = False,
        standardise: bool = True,
        device: str = "auto",
        precision: str = "float32",
        random_state: int = 0,
    ) -> None:
        self.max_subrisks = max_subrisks
        self.layers = layers
        self.priors = priors
        self.inference = inference
        self.warmup = warmup
        self.draws = draws
        self.chains = chains
        self.thin = thin
        self.prune = prune
        self.polya_gamma = polya_gamma
        self.gradient = gradient
        self.proposal = proposal
        self.particles = particles
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.max_steps = max_steps
        self.restarts = restarts
        self.select = select
        self.laplace = laplace
        self.standardise = standardise
        self.device = device
        self.precision = precision
        self.random_state = random_state

    @property
    def title(self) -> str:
        """The model's name in words."""
        return "the delegate racing classifier"

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns), or None
            Covariates: numbers or text, with missing cells allowed.
        y : array-like of shape (rows,)
            The classes. Rows without one are left out, with a notice.
        """
        with self._fitting():
            labels = as_labels(y)
            frame = as_frame(pd.DataFrame(index=range(len(labels))) if X is None else X)
            if len(frame) != len(labels):
                raise InputError(f"X has {len(frame):,} rows and y has {len(labels):,}. They must match.")
            self.classes_ = learn_classes(labels)
            self._set_encoder(CovariateEncoder.learn(frame, standardise=self.standardise))
            design, classes = self._labelled_rows(frame, labels)
            self._sizes = self._count(classes).tolist()
            self._stack(design, classes, lambda layers: self._solve(widen(design, layers), classes))
        return self

    def _check_settings(self) -> None:
        check_integer("model.max_subrisks", self.max_subrisks, 1, 100)
        check_integer("model.layers", self.layers, 1, 10)
        for name, least in (("warmup", 0), ("draws", 1), ("chains", 1), ("thin", 1)):
            check_integer(f"inference.{name}", getattr(self, name), least)
        check_flag("inference.prune", self.prune)
        check_choice("inference.polya_gamma", self.polya_gamma, POLYA_GAMMA_METHODS)
        self._priors()
        self._check_map_settings()

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), **(self._map_settings() if self.inference == "map" else {})}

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

    def _fit_scan(self, scan: "Scan") -> None:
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

        with self._fitting():
            self.classes_ = learn_classes(scan.sample[scan.roles["event"]])
            self._set_encoder(scan.encoder(scan.columns, standardise=self.standardise))
            with collect_notices():  # they come again from the whole table, with their true counts
                design, classes = rows_of(scan.sample)
            self._stack(design, classes, solve)

    def _solve(self, design: np.ndarray, classes: np.ndarray) -> Solution:
        if self.inference == "gibbs":
            return self._sample(design, classes)
        with self._batches(labelled(design, classes, len(self.classes_))) as batches:
            return self._optimise(batches)

    def _optimise(self, batches: Batches) -> Solution:
        mode = self._mode(batches, self._priors(), "fixed", ClassifierProblem)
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
        names = ("max_subrisks", "polya_gamma", "prune", "warmup", "draws", "chains", "thin")
        samples = sample(
            make_key(self.random_state),
            labelled(design, classes, len(self.classes_)),
            self._priors(),
            **{name: getattr(self, name) for name in names},
        )
        if not np.isfinite(samples.log_likelihood).all():
            raise FitError(
                "The classifier reached values that are not finite. "
                "Try model.standardise=true, model.priors=default or precision=float64."
            )
        racing, events = jax.tree.map(np.concatenate, (samples.racing, samples.events))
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
        self.diagnostics_ = {"converged": bool(fit.info.get("converged")), "remedy": fit.info.get("remedy")}
        if fit.chains:
            traces = {one.name: np.asarray(one.draws) for one in self._parameters() if one.monitored}
            traces |= probability_traces(racing, wide, classes, self._labels, self._on_cpu)
            by_chain = {name: np.reshape(draws, (fit.chains, -1)) for name, draws in traces.items()}
            self.diagnostics_ = judge_chains(by_chain, self.warmup, self.thin)
        self.diagnostics_["model"] = fit.info
