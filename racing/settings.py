"""The settings that the two racing estimators share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.base import BaseEstimator

from racing.gibbs.schedule import Schedule
from riskrace.cohort import Cohort
from riskrace.errors import check_choice, check_flag, check_integer
from riskrace.optimise.settings import Settings
from riskrace.sampling.variates import POLYA_GAMMA_METHODS

PROPOSALS = ("conditional", "prior")


@dataclass(kw_only=True, repr=False, eq=False)
class RacingSettings(BaseEstimator):
    """The arguments of `DelegateRacing` and `DelegateRacingClassifier` alike.

    Parameters
    ----------
    priors : {"default", "paper"} or dict
        ``paper`` takes the papers' vague priors, which they use with ``standardise=False``. A dict changes
        some numbers of the default `racing.priors.Priors`.
    warmup, draws, chains, thin : int
        Each chain runs ``warmup + draws * thin`` sweeps and keeps `draws` of them.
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
    laplace : bool
        Give approximate credible bands, from the curvature at the mode.
    """

    max_subrisks: int = 5
    priors: str | Mapping[str, float] = "default"
    inference: str = "gibbs"
    warmup: int | None = None
    draws: int = 250
    chains: int = 4
    thin: int | None = None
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
    laplace: bool = False
    standardise: bool = True
    device: str = "auto"
    precision: str = "float32"
    random_state: int = 0

    def _check_settings(self) -> None:
        check_integer("model.max_subrisks", self.max_subrisks, 1, 100)
        for name, least in {"warmup": 0, "draws": 1, "chains": 1, "thin": 1}.items():
            if getattr(self, name) is not None or getattr(type(self), name) is not None:
                check_integer(f"inference.{name}", getattr(self, name), least)
        check_flag("inference.prune", self.prune)
        check_choice("inference.polya_gamma", self.polya_gamma, POLYA_GAMMA_METHODS)
        check_choice("inference.gradient", self.gradient, ("exact", "score"))
        check_choice("inference.proposal", self.proposal, PROPOSALS)
        check_integer("inference.particles", self.particles, 1, 10_000)
        check_flag("inference.laplace", self.laplace)
        Settings.check(self)

    def _settings(self) -> dict[str, Any]:
        """A fit by optimisation fills in the optimiser's settings that were left empty."""
        settled = self.inference == "map" and hasattr(self, "fit_")
        return self.get_params(deep=False) | (self.fit_.info.get("settings", {}) if settled else {})

    def _schedule(self) -> Schedule:
        return Schedule._make(self._settings()[name] for name in Schedule._fields)

    def _optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        """The settings for a table of `n_rows` rows like those of `sample`."""
        return Settings.of(self, n_rows)
