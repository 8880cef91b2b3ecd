"""The curves that follow from draws of a racing model, however they were made."""

from typing import Any

import jax
import numpy as np

from racing.model import Racing
from racing.prediction import curves, host_curves
from racing.summaries import alignment, expected_events, log_hazard_ratios
from riskrace.cohort import Cohort
from riskrace.curves import Curves, is_sketch
from riskrace.devices import local_devices
from riskrace.estimator import SurvivalEstimator

_RACING_ARRAYS = ("log_weights", "coefficients", "shapes")


class RacingCurves(SurvivalEstimator):
    """The stored draws of `racing.DelegateRacing`, and their curves."""

    _remembers_entry = True

    def _posterior_arrays(
        self, racing: Racing, events: np.ndarray | None, log_likelihood: np.ndarray, cohort: Cohort
    ) -> dict[str, np.ndarray]:
        """The arrays of a `Fit`, from draws along the first axis. Without chains, the first is the mode.

        `events` counts each sub-risk's wins. If it is None, they are the wins expected in `cohort`.
        """
        racing = jax.tree.map(np.asarray, racing)
        events = expected_events(racing, cohort) if events is None else events
        places = (*np.indices(events.shape)[:2], alignment(racing, events))
        arrays = {name: getattr(racing, name)[places] for name in _RACING_ARRAYS}
        n_exact = cohort.n_exact
        arrays["events"] = events[places]
        arrays["log_likelihood"] = log_likelihood.astype(np.float64) - n_exact * np.log(self.time_scale_)
        arrays["log_hazard_ratios"] = log_hazard_ratios(racing, cohort, self.encoder_.features)
        return arrays

    @property
    def _has_point_curves(self) -> bool:
        return not self.fit_.chains

    @property
    def _compiles_curves(self) -> bool:
        return local_devices(self.device)[0].platform != "cpu"

    def _stored_rows(self, draws: np.ndarray | None) -> np.ndarray:
        """Where the arrays hold these draws, or the mode."""
        return (
            np.zeros(1, int) if draws is None else draws + (len(self.fit_.arrays["shapes"]) - self.fit_.draws)
        )

    def _racing(self, rows: Any = slice(None)) -> Racing:
        return Racing(*(self.fit_.arrays[name][rows] for name in _RACING_ARRAYS))

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        return self._race(self._racing(self._stored_rows(draws)), design, times)

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        return self._race(self._racing(self._stored_rows(None)), design, times)

    def _period_curves(
        self,
        design: np.ndarray,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        """Each period draws fresh rates at its entry, as in the likelihood."""
        late = (entry, start) if (start > entry).any() else (entry,) if entry.any() else ()
        return self._race(self._racing(self._stored_rows(draws)), design, times, *late)

    def _race(self, racing: Racing, design: np.ndarray, times: np.ndarray, *late: np.ndarray) -> Curves:
        """`racing.prediction.curves` on this model's device."""
        if not self._compiles_curves:
            return host_curves(racing, design, times, *late, rough=is_sketch())
        rows = np.minimum(np.arange(1 << (len(design) - 1).bit_length()), len(design) - 1)
        own = times if times.ndim == 1 else times[rows]
        padded = curves(racing, design[rows], own, *(part[rows] for part in late), lanes=None)
        return Curves(*(np.asarray(part)[:, : len(design)] for part in padded))
