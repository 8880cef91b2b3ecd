"""An ensemble of networks, each feeding a racing model, as a problem for the optimiser.

The subjects are dealt into as many folds as there are members, and each member is trained without one. So
every row is held out once, and the ensemble still learns from all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from racing.deep.network import Network, weight_scales
from racing.map.problem import RacingProblem
from racing.model.likelihood import Rows
from riskrace.cohort import Cohort
from riskrace.optimise.problem import Point, Problem

#: Multiples of this, modulo 2**32, spread evenly and have no period that a table's order could share.
_GOLDEN = np.uint32(2654435769)
#: The prior precision of a weight in units of its usual size. At 1 a network can die before it is of use.
_DECAY = 0.1


class EnsembleProblem(Problem):
    """The values of a point are each member's in turn: its network's weights, then a point of `head`.

    `head` is racing on the covariates and then the learned features. Those are 0 unless the point is active.
    """

    head: RacingProblem
    sizes: tuple[int, ...] = eqx.field(static=True)
    members: int = eqx.field(static=True)
    tested: Any = True

    @property
    def row_weight(self) -> float:
        return self.head.row_weight

    def start(self, random: np.random.Generator, sample: Cohort) -> np.ndarray:
        """Random networks, of which the heads make no use yet."""
        scales, sample = weight_scales(self.sizes), with_blanks(sample, self.sizes[-1])
        members = [
            np.r_[scales * random.standard_normal(len(scales)), self.head.start(random, sample).values]
            for _ in range(self.members)
        ]
        return np.concatenate(members).astype(sample.time.dtype)

    def split(self, values: Any) -> tuple[Float[Any, "members weights"], Float[Any, "members values"]]:
        """The weights of the networks, and the values of their heads."""
        values, count = values.reshape(self.members, -1), len(weight_scales(self.sizes))
        return values[:, :count], values[:, count:]

    def head_point(self, values: Any) -> Point:
        """A point of `head`. No sub-risk is ever dropped."""
        return Point(values, np.ones(self.head.size, bool))

    def log_likelihood(self, point: Point, rows: Cohort) -> Rows:
        """Each row's, under the member that is not trained on it; unless `tested`, the others' mean."""
        each = self._each(self.head.log_likelihood, point, rows)
        total = jnp.where(self._held_out(rows) == self.tested, each, 0).sum(axis=0)
        return jnp.where(self.tested, total, total / (self.members - 1))

    def trained(self) -> Problem:
        return replace(self, tested=False)

    def surrogate(self, point: Point, rows: Cohort, key: PRNGKeyArray) -> Rows:
        each = self._each(lambda head, rows: self.head.surrogate(head, rows, key), point, rows)
        return jnp.where(self._held_out(rows), 0, each).sum(axis=0)

    def log_prior(self, point: Point) -> Float[Array, ""]:
        weights, heads = self.split(point.values)
        racing = jax.vmap(lambda values: self.head.log_prior(self.head_point(values)))(heads)
        squares = jnp.square(weights / weight_scales(self.sizes).astype(weights.dtype)[None]).sum()
        return racing.sum() - jnp.where(point.active, _DECAY * squares / 2, 0)

    def _held_out(self, rows: Cohort) -> Bool[Array, "members rows"]:
        fold = ((rows.subject.astype(jnp.uint32) * _GOLDEN) >> 16) * self.members >> 16
        return fold[None] == jnp.arange(self.members, dtype=jnp.uint32)[:, None]

    def _each(
        self, function: Callable[[Point, Cohort], Rows], point: Point, rows: Cohort
    ) -> Float[Array, "members rows"]:
        (weights, heads), covariates = self.split(point.values), rows.design.T
        count = len(covariates)
        inputs = (covariates - self.head.centres[:count, None]) / self.head.spreads[:count, None]
        inputs = inputs.astype(weights.dtype)
        features = jax.lax.cond(
            point.active,
            jax.vmap(lambda own: Network.of(own, self.sizes)(inputs)),
            lambda _: jnp.zeros((self.members, self.sizes[-1], rows.n_rows), weights.dtype),
            weights,
        )

        def member(values: Array, learned: Array) -> Rows:
            design = jnp.concatenate([covariates, learned]).T
            return function(self.head_point(values), replace(rows, design=design))

        return jax.vmap(member)(heads, features)


def with_blanks(rows: Cohort, width: int) -> Cohort:
    """The rows with `width` more features, all 0."""
    design: Any = np.pad(np.asarray(rows.design), [(0, 0), (0, width)])
    return replace(rows, design=design)
