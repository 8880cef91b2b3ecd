"""Racing on learned features as a scikit-learn estimator."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from racing.deep.bands import ensemble_steps
from racing.deep.network import Network
from racing.deep.problem import EnsembleProblem, with_blanks
from racing.draws import race_curves, stored_racing
from racing.map.fitting import batches_of, gradient_of
from racing.map.problem import RacingProblem
from racing.priors import priors_of
from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.curves import Curves
from riskrace.data.outcomes import Outcomes
from riskrace.errors import check_flag, check_integer
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.mixture import gathered, mixed
from riskrace.optimise.laplace import PARAMETERS, notify_no_bands
from riskrace.optimise.settings import Settings
from riskrace.optimise.stopping import train
from riskrace.posterior import Fit, Parameter
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches

_DRAWS = 200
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
    plateau : bool
        As in `racing.DelegateRacing`.
    priors, gradient, proposal, particles, batch_size, max_steps
        As in `racing.settings.RacingSettings`.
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
    _remembers_entry = True

    max_subrisks: int = 3
    width: int = 32
    depth: int = 2
    members: int = 5
    plateau: bool = True
    priors: str | Mapping[str, float] = "default"
    inference: str = "map"
    gradient: str = "exact"
    proposal: str = "conditional"
    particles: int = 10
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

    def _check_settings(self) -> None:
        limits = {"max_subrisks": (1, 100), "width": (1, 4096), "depth": (1, 16), "members": (2, 100)}
        for name, bounds in limits.items():
            check_integer(f"model.{name}", getattr(self, name), *bounds)
        check_flag("model.plateau", self.plateau)
        priors_of(self.priors)
        Settings.check(self)

    def _settings(self) -> dict[str, Any]:
        return self.get_params(deep=False) | (self.fit_.info["settings"] if hasattr(self, "fit_") else {})

    def _optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        size = self.batch_size or 1 << min(max(round(math.log2(math.sqrt(n_rows) / 2)), 8), 13)
        return Settings(size, self.learning_rate or 0.02, self.max_steps or 100_000 + 2 * (n_rows // size))

    # Fitting.

    def _cohort(self, frame: pd.DataFrame, outcomes: Outcomes) -> Cohort:
        return super()._cohort(frame, outcomes).merged()[0]

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        with batches_of(self, cohort) as batches:
            return self._fit_batches(batches, cohort.n_exact)

    def _fit_batches(self, batches: Batches, n_exact: float) -> Fit:
        """Fit rows that need not be in memory. Each member stores its mode, and then its draws."""
        sample, random = jax.device_get(batches.sample), np.random.default_rng(self.random_state)
        arguments = priors_of(self.priors), self.max_subrisks, "per_subrisk"
        head = RacingProblem.of(with_blanks(sample, self.width), *arguments, **gradient_of(self))
        head = head.suited(sample, self.plateau or None)
        problem = EnsembleProblem(head, self._sizes, self.members)
        start = hosts.from_lead(problem.start(random, sample))
        each = self._draws_each(problem.split(start)[1].shape[1])
        settings = self._optimiser_settings(batches.n_rows, sample)
        point, info = train(problem, start, batches, settings, self.random_state)
        weights, heads = problem.split(point.values)
        count = self._sizes[0]
        arrays = {
            "networks": weights * point.active,
            "centres": head.centres[:count],
            "spreads": head.spreads[:count],
        }
        modes = [problem.head_point(values) for values in heads]
        steps = np.zeros((self.members, 1 + each, heads.shape[1]), heads.dtype)
        if each:
            features = partial(self._features, arrays)
            rows = sample, batches.weights.sum()
            steps[:, 1:] = ensemble_steps(head, modes, features, *rows, each, random, widen=info["network"])
        members = map(head.moved, modes, steps)
        racing = jax.tree.map(lambda *leaves: np.concatenate(leaves), *members)
        arrays |= {name: leaf for name, leaf in vars(racing).items() if leaf is not None}
        taken = {name: getattr(settings, name) for name in ("batch_size", "learning_rate", "max_steps")}
        info["settings"] = taken | {"laplace": each > 0}
        return Fit(arrays, draws=each * self.members, approximate=each > 0, info=info)

    def _draws_each(self, parameters: int) -> int:
        if self.laplace:
            PARAMETERS.check(parameters, "The Laplace approximation")
        elif self.laplace is None and parameters > _AFFORDABLE:
            notify_no_bands(parameters)
        wanted = parameters <= _AFFORDABLE if self.laplace is None else self.laplace
        return 2 * -(-_DRAWS // (2 * self.members)) if wanted else 0

    # What follows from the members.

    @property
    def _sizes(self) -> tuple[int, ...]:
        return len(self.encoder_.features), *[self.width] * self.depth

    def _features(self, arrays: Mapping[str, np.ndarray], member: int, design: np.ndarray) -> np.ndarray:
        """The covariates, and what a member's network makes of them."""
        design = np.asarray(design)
        inputs = ((design - arrays["centres"]) / arrays["spreads"]).astype(arrays["networks"].dtype)
        return np.c_[design, Network.of(arrays["networks"][member], self._sizes)(inputs.T).T]

    @property
    def _has_point_curves(self) -> bool:
        return True

    @property
    def _compiles_curves(self) -> bool:
        return False  # `race_curves` pads for itself

    def _curves(self, draws: np.ndarray | None, design: np.ndarray, *when: np.ndarray) -> Curves:
        """Some draws, or the mean of the members' modes."""
        each = self.fit_.draws // self.members

        def of(member: int, own: np.ndarray) -> Curves:
            racing = stored_racing(self, member * (1 + each) + own)
            return race_curves(racing, self._features(self.fit_.arrays, member, design), *when)

        if draws is None:
            modes = [of(member, np.zeros(1, int)) for member in range(self.members)]
            return mixed(modes, np.full(self.members, 1 / self.members))
        return gathered(draws // each, lambda member, places: of(member, 1 + draws[places] % each))

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        return self._curves(draws, design, times)

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        return self._curves(None, design, times)

    def _period_curves(
        self,
        design: np.ndarray,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        late = (entry, start) if (start > entry).any() else (entry,) if entry.any() else ()
        return self._curves(draws, design, times, *late)

    def _parameters(self) -> list[Parameter]:
        """No weight of a network means anything alone."""
        info = self.fit_.info
        return [Parameter("network_gain", estimate=info["network_gain"], sd=info["network_gain_se"])]
