"""The settings that the two racing estimators share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

from racing.gibbs.schedule import Schedule
from riskrace.cohort import Cohort
from riskrace.errors import check_choice, check_flag, check_integer
from riskrace.optimise.settings import Settings
from riskrace.sampling.stopping import MAX_SECONDS, Lengths, check_lengths
from riskrace.sampling.variates import POLYA_GAMMA_METHODS


@dataclass(kw_only=True, repr=False, eq=False)
class RacingSettings(BaseEstimator):
    """The arguments of `DelegateRacing` and `DelegateRacingClassifier` alike.

    Parameters
    ----------
    priors : {"default", "paper"} or dict
        ``paper`` takes the papers' vague priors, which they use with ``standardise=False``. A dict changes
        some numbers of the default `racing.priors.Priors`.
    warmup, draws, chains, thin : int
        Each chain keeps `draws` draws. By default they run until they converge. Given a `warmup` or a `thin`,
        or fewer than 800 draws in all, they run exactly ``warmup + draws * thin`` sweeps.
    max_seconds : float
        The most time to spend on extending chains that have not converged.
    prune : bool
        Drop, during warm-up, the sub-risks that win no events. NUTS keeps all.
    polya_gamma : {"inverse_gaussian", "gamma_sum"}
        The approximate Pólya-Gamma sampler. ``gamma_sum`` is the papers', and slower.
    gradient : {"exact", "score"}
        With ``inference="map"``, differentiate the closed form, or use the score-function estimator.
    proposal : {"conditional", "prior"}
        Where the score-function estimator draws the rates from. ``prior`` is the papers', and biased.
    particles : int
        Its draws for each row.
    batch_size, learning_rate, max_steps, restarts : number, optional
        By default these follow from the number of rows.
    select : {"auto", "validation", "bic", "none"}
        What decides the number of sub-risks. ``none`` drops only the idle ones.
    laplace : bool, optional
        Give approximate credible bands, from the curvature at the mode. By default, where they are
        affordable.
    """

    #: For each sampler, the two pairs of a warm-up and a thinning that `Lengths.of` takes.
    _lengths: ClassVar[Mapping[str, tuple[tuple[int, int], tuple[int, int]]]]

    max_subrisks: int = 5
    priors: str | Mapping[str, float] = "default"
    inference: str = "gibbs"
    warmup: int | None = None
    draws: int = 250
    chains: int = 4
    thin: int | None = None
    max_seconds: float = MAX_SECONDS
    prune: bool = True
    polya_gamma: str = "inverse_gaussian"
    gradient: str = "exact"
    proposal: str = "conditional"
    particles: int = 10
    batch_size: int | None = None
    learning_rate: float | None = None
    max_steps: int | None = None
    restarts: int | None = None
    select: str = "auto"
    laplace: bool | None = None
    standardise: bool = True
    device: str = "auto"
    precision: str = "float32"
    random_state: int = 0

    def _check_settings(self) -> None:
        check_integer("model.max_subrisks", self.max_subrisks, 1, 100)
        check_lengths(self)
        check_flag("inference.prune", self.prune)
        check_choice("inference.polya_gamma", self.polya_gamma, POLYA_GAMMA_METHODS)
        Settings.check(self)

    def _settings(self) -> dict[str, Any]:
        """Chains of a fixed length, and a fit by optimisation, fill in the settings that were left empty."""
        settings = self.get_params(deep=False)
        if self.inference in self._lengths:
            return settings | self._schedule().lengths.settings()
        return settings | (self.fit_.info.get("settings", {}) if hasattr(self, "fit_") else {})

    def _schedule(self, *, fixed: bool = False) -> Schedule:
        """With `fixed`, chains that would run until they converge get the usual length."""
        usual, first = self._lengths[self.inference]
        lengths = Lengths.of(vars(self), usual, usual if fixed else first)
        return Schedule(self.max_subrisks, self.prune, *lengths)

    def _optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        """The settings for a table of `n_rows` rows like those of `sample`."""
        return Settings.of(self, n_rows)
