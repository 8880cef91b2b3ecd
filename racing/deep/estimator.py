"""Racing on learned features as a scikit-learn estimator."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from racing.deep.bands import ensemble_steps
from racing.deep.network import Network, weight_scales
from racing.deep.problem import EnsembleProblem, with_blanks
from racing.draws import RacePredictor, race_curves, racing_arrays, stored_racing
from racing.map.fitting import batches_of
from racing.map.levels import Spreads
from racing.map.problem import RacingProblem, gradient_of
from racing.map.warm import Warm
from racing.mode.causes import Form
from racing.priors import priors_of
from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.curves import Curves, mixed
from riskrace.data.design.covariates import Levels
from riskrace.data.design.matrix import Design
from riskrace.errors import InputError, check_flag, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import Training
from riskrace.intervals import Intervals
from riskrace.optimise.ascent import history_table
from riskrace.optimise.laplace import PARAMETERS, notify_no_bands
from riskrace.optimise.settings import Settings
from riskrace.optimise.stopping import train
from riskrace.posterior import Fit, Parameter
from riskrace.prediction.coding import Coding
from riskrace.prediction.mixture import gathered
from riskrace.prediction.predictor import Predictor
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches

_DRAWS = 200
#: How a network carries on where events are all but absent is its own habit, and no evidence.
_EDGE = 1e-3
#: Unasked, the last layer gets a Laplace approximation only if it has at most this many parameters.
_AFFORDABLE = 2_000


@dataclass(kw_only=True, repr=False, eq=False)
class DeepRacing(SurvivalEstimator):
    """Weibull delegate racing whose sub-risks also see features that a neural network learns.

    It is an ensemble. Each member is trained without one fold of the subjects, whose likelihood says when
    to stop, and whether to use the network at all. The bands are approximate.

    Parameters
    ----------
    max_subrisks : int
        The sub-risks of each cause.
    width, depth : int
        The units in each layer of the network, and the number of layers.
    members : int
        The size of the ensemble, and so the number of folds.
    plateau, proportional : bool
        As in `racing.DelegateRacing`.
    priors, gradient, proposal, particles, optimiser, warm_start, batch_size, max_steps
        As in `racing.DelegateRacing`.
    learning_rate : float, optional
        Adam's first rate for the network, by default 0.02.
    laplace : bool, optional
        Give bands, from a Laplace approximation of each member's last layer. By default, where affordable.

    Notes
    -----
    `riskrace.estimator.SurvivalEstimator` has the other arguments.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> DeepRacing().fit(X, y).predict_cumulative_incidence(X.head(), times=[1, 5]).shape
    (5, 3, 2)
    """

    inferences = ("map",)
    outcome_kinds = frozenset(OUTCOME_KINDS)
    weightings = frozenset({"weight"})
    joins_periods = True
    special_terms = frozenset({"group"})

    max_subrisks: int = 3
    width: int = 32
    depth: int = 2
    members: int = 5
    plateau: bool = True
    proportional: bool = True
    priors: str | Mapping[str, float] = "default"
    inference: str = "map"
    gradient: str = "exact"
    proposal: str = "conditional"
    particles: int | None = None
    optimiser: Any = "adam"
    warm_start: bool = False
    batch_size: int | None = None
    learning_rate: float | None = None
    max_steps: int | None = None
    laplace: bool | None = None
    precision: str = "float32"

    @property
    def title(self) -> str:
        """The model's name in words."""
        return "Weibull delegate racing on learned features"

    # Settings.

    def check_settings(self) -> None:
        limits = {"max_subrisks": (1, 100), "width": (1, 4096), "depth": (1, 16), "members": (2, 100)}
        for name, bounds in limits.items():
            check_integer(f"model.{name}", getattr(self, name), *bounds)
        for name in ("plateau", "proportional"):
            check_flag(f"model.{name}", getattr(self, name))
        priors_of(self.priors)
        Settings.check(self)

    def settings_in_force(self) -> dict[str, Any]:
        return self.get_params(deep=False) | (
            self.fit_.info["settings"] if "predictor_" in vars(self) else {}
        )

    def _optimiser_settings(self, n_rows: int) -> Settings:
        size = self.batch_size or 1 << min(max(round(math.log2(math.sqrt(n_rows) / 2)), 8), 13)
        return Settings(
            size,
            self.learning_rate or 0.02,
            self.max_steps or 100_000 + 2 * (n_rows // size),
            optimiser=self.optimiser,
        )

    # Fitting.

    def batch_rows(self, n_rows: int, sample: Cohort) -> int:
        return self._optimiser_settings(n_rows).batch_size

    def infer(self, training: Training) -> Fit:
        with training.batches or batches_of(self, training.cohort) as batches:
            return self._fit_batches(
                batches, training.checkpoints, training.coding.terms.factors, Warm.of(self, training)
            )

    def predictor(self, coding: Coding, fit: Fit) -> Predictor:
        return _Ensemble(
            **vars(coding), fit=fit, sizes=(len(coding.terms.features), *[self.width] * self.depth)
        )

    def alternative(self, overall: bool, n_rows: int) -> str:
        return "a larger model.width or model.max_subrisks"

    def _fit_batches(
        self, batches: Batches, checkpoints: Checkpoints, factors: Sequence[Levels], warm: Warm | None = None
    ) -> Fit:
        """Fit rows that need not be in memory. Each member stores its mode, and then its draws."""
        sample, random = jax.device_get(batches.sample), np.random.default_rng(self.seed)
        arguments = priors_of(self.priors), self.max_subrisks, "per_subrisk"
        spreads = hosts.from_lead(Spreads.of(sample, factors))
        head = RacingProblem.of(
            with_blanks(sample, self.width),
            *arguments,
            proportional=self.proportional and not arguments[0].separate_precisions,
            level_spreads=spreads and spreads.of_levels,
            **gradient_of(self.gradient, self.proposal, self.particles),
        )
        head = head.suited(sample, self.plateau or None)
        sizes = sample.design.shape[1], *[self.width] * self.depth
        problem = EnsembleProblem(head, sizes, self.members)
        start = problem.start(random, sample)
        warmed = warm is not None and self._warmed(problem, start, warm)
        start = hosts.from_lead(start)
        each = self._draws_each(problem.split(start)[1].shape[1] - (spreads.of_levels.size if spreads else 0))
        settings = self._optimiser_settings(batches.n_rows)
        point, info, history = train(problem, start, batches, settings, self.seed, checkpoints, warmed)
        self.history_ = history_table(history)
        weights, heads = problem.split(point.values)
        count = sizes[0]
        arrays = {
            "networks": weights * point.active,
            "centres": head.centres[:count],
            "spreads": head.spreads[:count],
        }
        modes = [problem.head_point(values) for values in heads]
        steps = np.zeros((self.members, 1 + each, heads.shape[1]), heads.dtype)
        if each:
            features = partial(_features, arrays, sizes)
            rows = sample, batches.weights.sum()
            steps[:, 1:] = ensemble_steps(head, modes, features, *rows, each, random, widen=info["network"])
        members = map(head.moved, modes, steps)
        racing = jax.tree.map(lambda *leaves: np.concatenate(leaves), *members)
        arrays |= racing_arrays(racing)
        if spreads:
            arrays |= spreads.arrays(np.mean([head.effects(values) for values in heads], axis=0))
        taken = {name: getattr(settings, name) for name in ("batch_size", "learning_rate", "max_steps")}
        info |= {"settings": taken | {"laplace": each > 0}, "edge": _EDGE}
        return Fit(arrays, draws=each * self.members, approximate=each > 0, info=info)

    def _warmed(self, problem: EnsembleProblem, start: np.ndarray, warm: Warm) -> bool:
        """Write an earlier ensemble into a start, and say whether it used its networks."""
        old, head, count = warm.model.fit.arrays, problem.head, problem.sizes[0]
        sizes = len(warm.model.terms.features), *problem.sizes[1:]
        shapes = (self.members, len(weight_scales(sizes))), self.max_subrisks
        if (old["networks"].shape, old["shapes"].shape[2]) != shapes:
            raise InputError("The model to start from has other model.members, width, depth or max_subrisks.")
        form = Form(self.max_subrisks, "per_subrisk", self.plateau, head.proportional, False)
        inputs = _standardiser(old["centres"], old["spreads"]) @ warm.change.T
        inputs = inputs @ np.linalg.inv(_standardiser(head.centres[:count], head.spreads[:count]))
        for member, (weights, values) in enumerate(zip(*problem.split(start), strict=True)):
            racing = warm.racing(member * len(old["shapes"]) // self.members, form, learned=self.width)
            values[:] = head.point_of(racing, values.dtype).values
            first, *others = Network.of(old["networks"][member], sizes).layers
            if first.any():
                weights[:] = np.concatenate([layer.ravel() for layer in (first @ inputs, *others)])
        return bool(old["networks"].any())

    def _draws_each(self, parameters: int) -> int:
        if self.laplace:
            PARAMETERS.check(parameters, "The Laplace approximation")
        elif self.laplace is None and parameters > _AFFORDABLE:
            notify_no_bands(parameters)
        wanted = parameters <= _AFFORDABLE if self.laplace is None else self.laplace
        return 2 * -(-_DRAWS // (2 * self.members)) if wanted else 0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Ensemble(RacePredictor):
    sizes: tuple[int, ...]
    has_point = True

    def curves(
        self, design: Design, times: np.ndarray, draws: np.ndarray | None, *late: np.ndarray
    ) -> Curves:
        """Some draws, or the mean of the members' modes."""
        members = len(self.fit.arrays["networks"])
        each = self.fit.draws // members

        def of(member: int, own: np.ndarray) -> Curves:
            racing = stored_racing(self, member * (1 + each) + own)
            features = _features(self.fit.arrays, self.sizes, member, design.matrix)
            lifts = self.lifts(design, None if draws is None else member * each + own - 1)
            return race_curves(racing, features, times, *late, lifts=lifts)

        if draws is None:
            return mixed([of(member, np.zeros(1, int)) for member in range(members)], [1 / members] * members)
        return gathered(draws // each, lambda member, places: of(member, 1 + draws[places] % each))

    def intervals(self, level: float) -> Intervals:
        return replace(super().intervals(level), edge=self.fit.info.get("edge", 0))

    def parameters(self) -> list[Parameter]:
        """No weight of a network means anything alone."""
        info = self.fit.info
        return [Parameter("network_gain", estimate=info["network_gain"], sd=info["network_gain_se"])]


def _features(
    arrays: Mapping[str, np.ndarray], sizes: tuple[int, ...], member: int, design: Any
) -> np.ndarray:
    """The covariates, and what a member's network makes of them."""
    design = np.asarray(design)
    inputs = ((design - arrays["centres"]) / arrays["spreads"]).astype(arrays["networks"].dtype)
    return np.c_[design, Network.of(arrays["networks"][member], sizes)(inputs.T).T]


def _standardiser(centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The matrix that standardises a column of covariates under a 1."""
    matrix = np.diag(np.r_[1, 1 / spreads])
    matrix[1:, 0] = -centres / spreads
    return matrix
