"""The part of the racing estimator that finds the posterior mode."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from racing.interpretation import RacingPosterior
from racing.map.fitting import MapFitting
from racing.pointwise import expected_events
from racing.priors import priors_of
from riskrace.cohort import Cohort
from riskrace.posterior import Fit
from riskrace.scaling.batches import Batches
from riskrace.scaling.settings import Settings

#: About how many rows with a known time cost as much as one whose event time is hidden.
_QUADRATURE_COST = 300


class RacingMap(MapFitting, RacingPosterior):
    """``inference=map`` for `racing.DelegateRacing`. `racing.map.fitting.MapFitting` has the settings."""

    priors: Any

    def _optimiser_settings(self, n_rows: int, sample: Cohort) -> Settings:
        hidden = np.asarray(jax.device_get(sample).hidden).mean()
        return Settings.of(self, n_rows, 1 + _QUADRATURE_COST * hidden)

    def _fit_map(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        with self._batches(cohort) as batches:
            return self._fit_batches(batches, cohort.n_exact)

    def _fit_batches(self, batches: Batches, n_exact: int) -> Fit:
        """Fit rows that need not be in memory, `n_exact` of which are events at a known time."""
        mode = self._mode(batches, priors_of(self.priors), self.shape)
        totals = np.full(len(mode.racing.shapes), np.nan)  # known at the mode only
        events = expected_events(jax.tree.map(lambda leaf: leaf[:1], mode.racing), batches.sample)
        arrays = self._posterior_arrays(
            mode.racing, np.repeat(events, len(totals), axis=0), totals, batches.sample
        )
        arrays["log_likelihood"][0] = mode.log_likelihood - n_exact * np.log(self.time_scale_)
        return mode.fit(arrays)
