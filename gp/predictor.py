"""A fitted model of latent times: its curves, and what else follows from the latent values of some rows."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from gp.model.curves import drawn_curves, expected_curves
from gp.model.laws import Law
from gp.model.posterior import Posterior, Predictive
from gp.solver.linear import LinearPosterior
from riskrace.curves import Curves
from riskrace.data.design.matrix import Design
from riskrace.errors import InputError
from riskrace.numerics import padded_range
from riskrace.prediction.predictor import Predictor

_BLOCK_ROWS = 64
_drawn_curves, _expected_curves = eqx.filter_jit(drawn_curves), eqx.filter_jit(expected_curves)


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentPredictor(Predictor):
    law: Law
    #: The positions of the causes that have not been disabled; None for all.
    enabled: tuple[int, ...] | None = None
    has_point = True

    @abstractmethod
    def posterior(self) -> Posterior | LinearPosterior:
        """The posterior that the fit's arrays hold."""

    def curves(self, design: Design, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        latent = self._latent(design, self.chosen_draws(1) if draws is None else draws)
        if draws is not None:
            return _drawn_curves(self.law, latent, jnp.asarray(times), self.fit.info["draw_cells"])
        none: dict[str, Any] = dict.fromkeys(("draws", "noise_draws", "skew_draws", "warp_draws"))
        linear = isinstance(self.posterior(), LinearPosterior)
        return _expected_curves(self.law, latent._replace(**none), jnp.asarray(times), linear)

    def _latent(self, design: Design, draws: np.ndarray) -> Predictive:
        return _predict(self.posterior(), jnp.asarray(design.matrix), jnp.asarray(draws), self.enabled)

    def by_blocks(
        self, X: Any, function: Callable[[Predictive, np.ndarray], Any], max_draws: int | None = None
    ) -> list[np.ndarray]:
        """The arrays that `function` makes of the latent values and positions of rows, in bounded memory."""
        if not len(design := self.terms.expanded(self.terms.typical(self.terms.design(X)))):
            raise InputError("X has no rows to predict.")
        places = (padded_range(top, _BLOCK_ROWS, len(design)) for top in range(0, len(design), _BLOCK_ROWS))
        blocks = (function(self._latent(design[rows], self.chosen_draws(max_draws)), rows) for rows in places)
        return [np.concatenate(parts, dtype=float)[: len(design)] for parts in zip(*blocks, strict=True)]

    def per_cause(self, **columns: np.ndarray) -> pd.DataFrame:
        """Lay out arrays with axes (rows, causes), one line for each entry."""
        rows = len(next(iter(columns.values())))
        keys = {"row": np.repeat(np.arange(rows), len(self.causes)), "cause": list(self.causes) * rows}
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


@eqx.filter_jit
def _predict(
    posterior: Posterior | LinearPosterior, design: Array, draws: Array, enabled: tuple[int, ...] | None
) -> Predictive:
    latent = posterior.predict(design, draws)
    return latent if enabled is None else latent.of_causes(enabled)
