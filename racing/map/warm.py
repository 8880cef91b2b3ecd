"""An earlier fit as the start of another, whose covariates and times are scaled in their own way."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from racing.draws import stored_racing
from racing.mode.causes import Form
from racing.model.bends import SIZE
from racing.model.likelihood import Racing
from riskrace.errors import InputError
from riskrace.estimator.fitting import Training
from riskrace.notices import collect_notices
from riskrace.numerics import evenly_spaced
from riskrace.prediction.predictor import Predictor

_ROWS = 5000


class Warm(NamedTuple):
    """The earlier `model`. A row of its design, after a 1, is nearly the new one's times `change`.

    A new time is `stretch` times as large on the earlier scale. `features` names the new design's columns.
    """

    model: Predictor
    change: Float[np.ndarray, "1+new 1+old"]
    stretch: float
    features: list[str]

    @classmethod
    def of(cls, estimator: Any, training: Training) -> "Warm | None":
        """None unless the estimator is fitted, and asks for a warm start."""
        if not (estimator.warm_start and "predictor_" in vars(estimator)):
            return None
        old, new, rows = estimator.predictor_, training.coding, training.table.X
        if tuple(old.causes) != tuple(new.causes):
            raise InputError(
                f"The model to start from has the causes {list(old.causes)}, and these data "
                f"{list(new.causes)}. Give them in data.causes, or start afresh."
            )
        rows = rows.iloc[evenly_spaced(len(rows), _ROWS)]
        with collect_notices():
            before, after = (
                np.c_[np.ones(len(rows)), one.terms.expanded(one.terms.design(rows)).matrix]
                for one in (old, new)
            )
        change = np.linalg.lstsq(after, before, rcond=1e-6)[0]
        return cls(old, change, new.time_scale / old.time_scale, [one.name for one in new.terms.features])

    @property
    def best(self) -> int:
        """The stored draw with the highest likelihood."""
        return int(np.nanargmax(self.model.fit.arrays["log_likelihood"]))

    def racing(self, draw: int, form: Form, bent: tuple[int, ...] = (), learned: int = 0) -> Racing:
        """A stored draw on the new scales, as far as `form` has room. Its last `learned` features stay."""
        old = jax.tree.map(
            lambda leaf: np.asarray(leaf[:, : form.max_subrisks], np.float64), stored_racing(self.model, draw)
        )
        change, size = block_diag(self.change, np.eye(learned)), old.shapes.shape
        coefficients = old.coefficients @ change.T
        coefficients[..., 0] += old.shapes * np.log(self.stretch)
        ratios = 0 * coefficients if old.log_ratios is None else old.log_ratios @ change.T[1:]
        names = [self.model.terms.features[place].name for place in old.bent]
        bends = np.zeros((*size, len(bent), SIZE))
        for number, name in enumerate(self.features[place] for place in bent):
            if name in names and old.bends is not None:
                bends[:, :, number] = old.bends.reshape(*size, -1, SIZE)[:, :, names.index(name)]
        return replace(
            old,
            log_weights=old.log_weights + ratios[..., 0],
            coefficients=coefficients,
            log_ceilings=old.log_ceilings - np.log(self.stretch)
            if form.plateau and old.log_ceilings is not None
            else None,
            log_ratios=ratios[..., 1:] if form.proportional else None,
            bends=bends.reshape(*size, -1) if bent else None,
            bent=bent,
        )
