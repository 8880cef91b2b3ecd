"""The part of the racing estimator that finds the posterior mode."""

from typing import Any

from jaxtyping import PRNGKeyArray

from racing.interpretation import RacingPosterior
from riskrace.cohort import Cohort
from riskrace.posterior import Fit


class RacingMap(RacingPosterior):
    """``inference=map`` for `racing.DelegateRacing`."""

    def _check_map_settings(self) -> None:
        """Refuse wrong values of the optimiser's settings."""

    def _map_settings(self) -> dict[str, Any]:
        """The optimiser's settings in force, for those left empty."""
        return {}

    def _fit_map(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        raise NotImplementedError
