"""Fitted delegate racing: its curves and parameters."""

from dataclasses import dataclass

import numpy as np

from racing.draws import RacePredictor, race_curves, stored_racing, stored_rows, training_cohort
from racing.model.pointwise import subject_log_likelihood
from racing.subrisks import tables
from riskrace.curves import Curves
from riskrace.data.design.matrix import Design
from riskrace.notices import notify
from riskrace.posterior import Parameter


@dataclass(frozen=True, eq=False, kw_only=True)
class RacingPredictor(RacePredictor):
    """`shape` says which sub-risks share one. Without chains, the first stored draw is the mode."""

    shape: str

    @property
    def has_point(self) -> bool:
        return not self.fit.chains

    def curves(
        self, design: Design, times: np.ndarray, draws: np.ndarray | None, *late: np.ndarray
    ) -> Curves:
        racing = stored_racing(self, stored_rows(self, draws))
        return race_curves(racing, design.matrix, times, *late, lifts=self.lifts(design, draws))

    def parameters(self) -> list[Parameter]:
        return tables.parameters(self, self.shape)

    def arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        groups = super().arviz_groups()
        if self.terms.factors:
            notify(
                "no_log_likelihood",
                "LOO and WAIC are not given for a model with random effects. Use task=compare.",
            )
            return groups
        if "training_time" not in self.fit.arrays:
            if self.fit.chains:
                notify(
                    "no_log_likelihood",
                    "LOO and WAIC need the training rows, which this model was stored without. Use the model "
                    "as it was fitted, or fit it with keep_rows=True (model.keep_rows=true).",
                )
            return groups
        pointwise = subject_log_likelihood(stored_racing(self), training_cohort(self), self.time_scale)
        if "training_count" in (arrays := self.fit.arrays):
            firsts = np.unique(arrays["training_subject"], return_index=True)[1]
            pointwise = np.repeat(pointwise, arrays["training_count"][firsts].astype(int), axis=1)
        return groups | {"log_likelihood": {"outcome": pointwise}}
