"""The settings that the two racing estimators share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from racing.gibbs.pruning import Schedule
from riskrace.cohort import Cohort
from riskrace.errors import check_choice, check_flag, check_integer
from riskrace.estimator.model import Estimator
from riskrace.optimise.settings import Settings
from riskrace.sampling.lengths import MAX_SECONDS, Lengths, check_lengths
from riskrace.sampling.variates import POLYA_GAMMA_METHODS


@dataclass(kw_only=True, repr=False, eq=False)
class RacingSettings(Estimator):
    """The arguments of `DelegateRacing` and `DelegateRacingClassifier` alike."""

    #: For each sampler, the two pairs of a warm-up and a thinning that `Lengths.of` takes.
    _lengths: ClassVar[Mapping[str, tuple[tuple[int, int], tuple[int, int]]]]

    max_subrisks: int = 5
    priors: str | Mapping[str, float] = "default"
    inference: str = "gibbs"
    warmup: int | None = None
    draws: int | None = None
    chains: int | None = None
    thin: int | None = None
    max_seconds: float = MAX_SECONDS
    prune: bool = True
    polya_gamma: str = "inverse_gaussian"
    gradient: str = "exact"
    proposal: str = "conditional"
    particles: int | None = None
    optimiser: Any = "adam"
    batch_size: int | None = None
    learning_rate: float | None = None
    max_steps: int | None = None
    restarts: int | None = None
    select: str = "auto"
    laplace: bool | None = None
    precision: str = "float32"

    def check_settings(self) -> None:
        check_integer("model.max_subrisks", self.max_subrisks, 1, 100)
        check_lengths(vars(self))
        check_flag("inference.prune", self.prune)
        check_choice("inference.polya_gamma", self.polya_gamma, POLYA_GAMMA_METHODS)
        Settings.check(self)

    def settings_in_force(self) -> dict[str, Any]:
        """Chains of a fixed length, and a fit by optimisation, fill in the settings that were left empty."""
        settings = self.get_params(deep=False)
        if self.inference in self._lengths:
            ran = (
                self.fit_
                if "predictor_" in vars(self) and self.chains is None and self.draws is None
                else None
            )
            found = self.schedule().lengths.settings()
            return (
                settings
                | found
                | (
                    {"chains": ran.chains, "draws": ran.draws // ran.chains}
                    if ran and ran.chains > found["chains"]
                    else {}
                )
            )
        return settings | (self.fit_.info.get("settings", {}) if "predictor_" in vars(self) else {})

    def schedule(self, n_rows: int | None = None) -> Schedule:
        """`n_rows` is as for `Lengths.of`."""
        return Schedule(
            self.max_subrisks, self.prune, *Lengths.of(vars(self), *self._lengths[self.inference], n_rows)
        )

    def optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        """The settings for a table of `n_rows` rows like those of `sample`."""
        return Settings.of(self, n_rows)

    def batch_rows(self, n_rows: int, sample: Cohort) -> int:
        return self.optimiser_settings(n_rows, sample).batch_size
